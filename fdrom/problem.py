"""What a user states."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ufl
from pyadjoint import stop_annotating

from fdrom.controls import Control
from fdrom.errors import InputError
from fdrom.fem import support
from fdrom.fem.dirichlet import Dirichlet
from fdrom.fem.hierarchy import coarser_meshes, remember_levels
from fdrom.fem.terms import Forms
from fdrom.functionals import Constraint, Functional, Outputs, scalar_form

logger = logging.getLogger("fdrom")


class Problem:
    """Minimize `objective` over `controls`, subject to `constraints` and to the PDE `residual` = 0 for `state`.

    `bcs` and the arguments after it are as in Firedrake's `solve`. `J` and `Jp` help to solve; derivatives stay
    exact. The present value of `state` is the first guess.
    """

    def __init__(
        self,
        residual: Any,
        state: Any,
        *,
        objective: Any,
        controls: Iterable[Control] | Control,
        constraints: Iterable[Constraint] | Constraint = (),
        bcs: Any = (),
        solver_parameters: Mapping[str, Any] | None = None,
        nullspace: Any = None,
        near_nullspace: Any = None,
        transpose_nullspace: Any = None,
        J: Any = None,
        Jp: Any = None,
        appctx: Mapping[str, Any] | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(residual, ufl.equation.Equation):
            raise InputError("give the residual as a form F, not as an equation; for a == L, that is action(a, u) - L")
        if not isinstance(solver_parameters, Mapping | None):
            raise InputError("solver_parameters must be a dictionary of PETSc options")
        self.residual, self.state = residual, state
        self.objective = objective if isinstance(objective, Functional) else scalar_form(objective, "the objective")
        self.controls = _list_of(Control, controls, "controls")
        self.constraints = _list_of(Constraint, constraints, "constraints")
        self.bcs = support.conditions(bcs)
        self.solver_parameters = dict(solver_parameters or {})
        self.nullspace, self.near_nullspace, self.transpose_nullspace = nullspace, near_nullspace, transpose_nullspace
        self.J, self.Jp, self.appctx, self.form_compiler_parameters = J, Jp, appctx, form_compiler_parameters
        if not self.controls:
            raise InputError("a problem needs at least one control")
        self.constraint_names = [c.name or f"constraint {i}" for i, c in enumerate(self.constraints)]
        self.outputs = Outputs([self.objective, *(constraint.form for constraint in self.constraints)])
        self.mesh = support.check(self)
        with stop_annotating():
            varying = [control.coefficient for control in self.controls]
            self.forms = Forms(self.mesh, state, residual, self.outputs.forms, varying, form_compiler_parameters)
            self.dirichlet = Dirichlet(self.forms, self.bcs)
        if any(coefficient is self.mesh.coordinates for coefficient in varying):
            remember_levels(self.mesh)
        # Each gets the objective of every accepted point, with that point in the state and the controls.
        self.watchers: list[Callable[[float], None]] = []
        self.warnings: list[str] = []
        for doubt in support.doubts(self):
            self.warn(doubt)

    def warn(self, text: str) -> None:
        """Say something once, and keep it for the report."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self.comm.rank == 0:
                logger.warning("%s", text)

    @property
    def comm(self) -> Any:
        return self.mesh.comm

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """After the block, the state and the controls have their present values again."""
        variables = [self.state, *(control.coefficient for control in self.controls)]
        variables += [mesh.coordinates for mesh in coarser_meshes(self.mesh)]
        saved = [(part, part.dat.data_ro.copy()) for variable in variables for part in variable.subfunctions]
        try:
            yield
        finally:
            for part, values in saved:
                part.dat.data_wo[...] = values

    def reduced_functional(self) -> Any:
        """The objective as a function of the controls, for pyadjoint's `taylor_test` and `minimize`."""
        from fdrom.tape.objective import ReducedObjective

        return ReducedObjective(self)


def _list_of(kind: type, members: Any, name: str) -> list[Any]:
    if members is None:
        return []
    listed = list(members) if isinstance(members, Iterable) and not hasattr(members, "ufl_shape") else [members]
    for member in listed:
        if not isinstance(member, kind):
            found = f"{type(member).__module__}.{type(member).__name__}"
            raise InputError(f"each of the {name} must be wrapped in fdrom.{kind.__name__}, but one is a {found}")
    return listed
