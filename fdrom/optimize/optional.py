"""Libraries that may be missing. Asking for one here loads nothing else."""

from typing import Any

from fdrom.base.errors import InputError


def require_ipopt() -> Any:
    try:
        import cyipopt
    except ImportError as error:
        raise InputError("the method ipopt needs cyipopt: install IPOPT, then fdrom's extra 'ipopt'") from error
    return cyipopt
