"""PDE-constrained optimization for Firedrake, with reduced models built on the fly."""

import importlib
import os
from typing import Any

# Firedrake runs one thread a rank, and BLAS reads this only when it is loaded.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from fdrom.backend.compiler import key_the_kernel_cache
from fdrom.base.hints import NAMES, nearest

__version__ = "0.2.0"
key_the_kernel_cache()

# Loaded on first use, so that the command line and stored results do not wait for Firedrake.
_PUBLIC = {
    "api.problem": ["Problem"],
    "statement.equations": ["Equation"],
    "statement.time": ["TimeSteps", "over_time", "at_every_step"],
    "statement.scenarios": [
        "Scenarios",
        "mean",
        "variance",
        "std",
        "cvar",
        "worst",
        "in_scenario",
        "in_every_scenario",
    ],
    "statement.priors": ["Gaussian"],
    "api.gaussian_field": ["GaussianField"],
    "statement.sensors": ["Sensors"],
    "statement.constraints": ["Constraint"],
    "statement.functionals": ["Functional"],
    "statement.controls": ["Control", "ShapeControl"],
    "statement.shape.free_shape": ["FreeShape"],
    "statement.densities": ["helmholtz_filter", "smooth_projection"],
    "statement.shape.displacements": ["boundary_modes", "free_form_box", "extend_by_elasticity"],
    "api.driver": ["minimize"],
    "api.forward": ["solve", "evaluate"],
    "api.error_bars.laplace": ["laplace", "Laplace"],
    "api.error_bars.sampling": ["sample"],
    "api.error_bars.draws": ["Draws"],
    "api.checks": ["check"],
    "api.result": ["Result", "load"],
    "api.history": ["Iteration"],
    "tape.importing": ["from_pyadjoint"],
    "runs.registry": ["Plugin", "Study"],
    "base.options": ["Options", "ReductionOptions", "AugLagOptions", "TrustRegionOptions", "BaselineOptions"],
    "base.settings": ["option"],
    "base.csv_columns": ["read_columns"],
    "base.text": ["read_text", "check_file"],
    "base": ["on_root", "FdromError", "InputError", "MismatchError", "SolveError"],
}
_HOMES = {name: home for home, names in _PUBLIC.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        message = f"module 'fdrom' has no attribute {name!r}"
        if name in NAMES:
            message += f"; {NAMES[name]}"
        elif close := nearest(name, _HOMES):
            message += f"; write fdrom.{close}"
        raise AttributeError(message)
    return getattr(importlib.import_module(f"fdrom.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
