"""PDE-constrained optimization for Firedrake, with reduced models built on the fly."""

import importlib
import os
from typing import Any

from fdrom.fem.processor import key_the_kernel_cache

__version__ = "0.1.0"

# Firedrake runs one thread a rank, and BLAS reads this only when it is loaded.
os.environ.setdefault("OMP_NUM_THREADS", "1")
key_the_kernel_cache()

# Loaded on first use, so that the command line and stored results do not wait for Firedrake.
_HOMES = {
    "Problem": "problem",
    "Constraint": "functionals",
    "Functional": "functionals",
    "Control": "controls",
    "ShapeControl": "controls",
    "minimize": "driver",
    "check": "checks",
    "Result": "result",
    "load": "result",
    "Iteration": "result",
    "Options": "options",
    "ReductionOptions": "options",
    "AugLagOptions": "options",
    "TrustRegionOptions": "options",
    "BaselineOptions": "options",
    "Plugin": "registry",
    "Study": "registry",
    "option": "settings",
    "boundary_modes": "shapes",
    "free_form_box": "shapes",
    "extend_by_elasticity": "shapes",
    "read_text": "text",
    "check_file": "text",
    "from_pyadjoint": "tape.importing",
    "solve": "forward",
    "on_root": "parallel",
    "FdromError": "errors",
    "InputError": "errors",
    "MismatchError": "errors",
    "SolveError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fdrom' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fdrom.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
