"""PDE-constrained optimization for Firedrake, with reduced models built on the fly."""

import importlib
import os
from typing import Any

from fdrom.base.processor import key_the_kernel_cache

__version__ = "0.1.0"

# Firedrake runs one thread a rank, and BLAS reads this only when it is loaded.
os.environ.setdefault("OMP_NUM_THREADS", "1")
key_the_kernel_cache()

# Loaded on first use, so that the command line and stored results do not wait for Firedrake.
_HOMES = {
    "Problem": "api.problem",
    "Constraint": "statement.functionals",
    "Functional": "statement.functionals",
    "Control": "statement.controls",
    "ShapeControl": "statement.controls",
    "minimize": "api.driver",
    "check": "api.checks",
    "Result": "api.result",
    "load": "api.result",
    "Iteration": "api.history",
    "Options": "base.options",
    "ReductionOptions": "base.options",
    "AugLagOptions": "base.options",
    "TrustRegionOptions": "base.options",
    "BaselineOptions": "base.options",
    "Plugin": "runs.registry",
    "Study": "runs.registry",
    "option": "base.settings",
    "boundary_modes": "statement.shapes",
    "free_form_box": "statement.shapes",
    "extend_by_elasticity": "statement.shapes",
    "read_text": "base.text",
    "check_file": "base.text",
    "from_pyadjoint": "tape.importing",
    "solve": "api.forward",
    "on_root": "base.parallel",
    "FdromError": "base.errors",
    "InputError": "base.errors",
    "MismatchError": "base.errors",
    "SolveError": "base.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fdrom' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fdrom.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
