"""A user's `solver_parameters`, read as Firedrake reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from petsctools import flatten_parameters

FOR_NEWTON = ("snes_linesearch_", "snes_monitor", "snes_view", "snes_converged_reason")
FIXED_COUNT = ("ksp_convergence_test", "ksp_norm_type", "ksp_max_it")  # serves Newton, but not the adjoints
NEED_FORMS = ("python", "mg", "patch")
MATRIX_TYPES = ("mat_type", "sub_mat_type", "pmat_type")
Kind = Literal["direct", "krylov", "native"]


@dataclass(frozen=True)
class SolverChoice:
    """`linear` has the linear solver's options, and `newton` those that fdrom's own Newton method takes."""

    kind: Kind
    linear: dict[str, Any]
    newton: dict[str, Any]
    has_own_iteration: bool

    @classmethod
    def of(cls, parameters: Mapping[str, Any], has_jacobian: bool, has_preconditioner: bool) -> "SolverChoice":
        given = flatten_parameters(dict(parameters))
        newton = {key: value for key, value in given.items() if key.startswith(FOR_NEWTON)}
        newton["snes_max_it"] = int(given.get("snes_max_it", 0))
        # fdrom judges every solve by its residual, and has its own ways on from a failure.
        linear = {key: value for key, value in given.items() if not key.startswith(("snes_", "npc_", "fas_"))}
        linear = {key: value for key, value in linear.items() if not key.endswith("error_if_not_converged")}
        if linear.get("ksp_convergence_test") == "skip" or linear.get("ksp_norm_type") == "none":
            linear = {key: value for key, value in linear.items() if key not in FIXED_COUNT}
        if "pc_type" not in linear and linear.get("mat_type") in ("matfree", "nest"):
            linear = {"ksp_type": "gmres", "pc_type": "jacobi"} | linear
        is_own = has_jacobian or given.get("snes_type", "newtonls") not in ("newtonls", "ksponly")
        return cls(_kind(linear, has_jacobian or has_preconditioner), linear, newton, is_own)

    @property
    def assembled(self) -> dict[str, Any]:
        """The linear solver's options, for a matrix that fdrom has assembled."""
        return {key: value for key, value in self.linear.items() if key not in MATRIX_TYPES}

    @property
    def matrix_kind(self) -> str:
        is_lu = self.kind == "direct" and self.linear.get("pc_type", "lu") == "lu"
        is_own_lu = is_lu and "pc_factor_mat_solver_type" not in self.linear
        return "baij" if is_own_lu or self.linear.get("mat_type") == "baij" else "aij"


def _kind(linear: dict[str, Any], has_stand_in: bool) -> Kind:
    preconditioner = linear.get("pc_type", "lu")
    method = linear.get("ksp_type", "preonly")
    # A Cholesky factor under a Krylov method, or of a stand-in, need not be that of the Jacobian.
    if preconditioner == "lu" or (preconditioner == "cholesky" and method == "preonly" and not has_stand_in):
        return "direct"
    named = [(key, str(value)) for key, value in linear.items() if key.endswith(("_type", "_pcs"))]
    is_nested = any(key != "pc_type" and "fieldsplit" in value for key, value in named)
    needs_forms = any(word in NEED_FORMS for _, value in named for word in value.split(","))
    return "native" if needs_forms or is_nested or has_stand_in else "krylov"
