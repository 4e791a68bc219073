"""What a user states."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fdrom.base import Comm, InputError
from fdrom.statement.controls import Control
from fdrom.statement.functionals import Constraint, Functional, Outputs, scalar_form
from fdrom.statement.spaces import NullBasis, Terminal, coarser_meshes

logger = logging.getLogger("fdrom")


class Statement:
    """A problem as its user gave it. `fdrom.Problem` adds the checks and the compilation."""

    def __init__(
        self,
        residual: ufl.Form,
        state: fd.Function,
        *,
        objective: ufl.Form | Functional,
        controls: Iterable[Control] | Control,
        constraints: Iterable[Constraint] | Constraint = (),
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = (),
        solver_parameters: Mapping[str, Any] | None = None,
        nullspace: NullBasis | None = None,
        near_nullspace: NullBasis | None = None,
        transpose_nullspace: NullBasis | None = None,
        J: ufl.BaseForm | None = None,
        Jp: ufl.BaseForm | None = None,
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
        self.bcs = _conditions(bcs)
        self.solver_parameters = dict(solver_parameters or {})
        self.nullspace, self.near_nullspace, self.transpose_nullspace = nullspace, near_nullspace, transpose_nullspace
        self.J, self.Jp, self.appctx, self.form_compiler_parameters = J, Jp, appctx, form_compiler_parameters
        if not self.controls:
            raise InputError("a problem needs at least one control")
        self.constraint_names = [c.name or f"constraint {i}" for i, c in enumerate(self.constraints)]
        self.outputs = Outputs([self.objective, *(constraint.form for constraint in self.constraints)])
        # Each gets the objective of every accepted point, with that point in the state and the controls.
        self.watchers: list[Callable[[float], None]] = []
        self.warnings: list[str] = []
        self._prepare()

    def _prepare(self) -> None:
        """Runs once the statement stands."""

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.state.function_space().subspaces[0].mesh()

    @property
    def moves_its_mesh(self) -> bool:
        return any(control.coefficient is self.mesh.coordinates for control in self.controls)

    def warn(self, text: str) -> None:
        """Say something once, and keep it for the report."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self.comm.rank == 0:
                logger.warning("%s", text)

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """After the block, the state and the controls have their present values again."""
        coarser = [mesh.coordinates for mesh in coarser_meshes(self.mesh)]
        saved = Saved([self.state, *(control.coefficient for control in self.controls), *coarser])
        try:
            yield
        finally:
            saved.restore()


class Saved:
    """The present values of some functions and constants."""

    def __init__(self, variables: Iterable[Terminal]) -> None:
        self._copies = [(part.dat, part.dat.data_ro.copy()) for variable in variables for part in variable.subfunctions]

    def differs(self) -> bool:
        return not all(np.array_equal(data.data_ro, values, equal_nan=True) for data, values in self._copies)

    def restore(self) -> None:
        for data, values in self._copies:
            data.data_wo[...] = values


def _list_of(kind: type, members: Any, name: str) -> list[Any]:
    if members is None:
        return []
    listed = list(members) if isinstance(members, Iterable) and not hasattr(members, "ufl_shape") else [members]
    for member in listed:
        if not isinstance(member, kind):
            found = f"{type(member).__module__}.{type(member).__name__}"
            raise InputError(f"each of the {name} must be wrapped in fdrom.{kind.__name__}, but one is a {found}")
    return listed


def _conditions(bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None) -> list[fd.DirichletBC]:
    listed = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for condition in listed:
        if not isinstance(condition, fd.DirichletBC):
            raise InputError(f"of boundary conditions, only DirichletBC is supported, not {type(condition).__name__}")
    return listed
