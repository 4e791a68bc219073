"""Symmetric positive definite matrices of fdrom's own: a control's norm, and the stiffness of a mesh."""

from copy import copy
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from fdrom.assembly.dof_layout import Layout
from fdrom.base import Array, SolveError, anywhere, destroy
from fdrom.base.rounding import ROUND_OFF
from fdrom.statement.assignment import OWN_ASSEMBLY
from fdrom.statement.auxiliary_solvers import OWN_SOLVES


class Product(Protocol):
    """An inner product between a control's owned unknowns. Its diagonal need only be of the right size."""

    def diagonal(self) -> Array: ...
    def times(self, vector: Array) -> Array: ...
    def solve(self, right: Array, free: Array) -> Array: ...


class Definite:
    """A form's matrix between the owned entries `chosen`, with `diagonal` added."""

    def __init__(self, form: ufl.Form, layout: Layout, chosen: Array | slice, diagonal: Array | None = None) -> None:
        self.comm = layout.comm
        self.layout = layout
        whole = fd.assemble(form, mat_type="aij", form_compiler_parameters=OWN_ASSEMBLY).petscmat
        rows = PETSc.IS().createGeneral(layout.numbers[: layout.owned][chosen], comm=self.comm)
        self.mat = whole if isinstance(chosen, slice) else whole.createSubMatrix(rows, rows)
        self._input, self._output = self.mat.createVecs()
        self.near_null: PETSc.NullSpace | None = None
        self._solver: tuple[Array, PETSc.KSP] | None = None
        if diagonal is not None:
            self._input.array[:] = diagonal
            self.mat.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)

    def twin(self) -> "Definite":
        """The same matrix, which keeps the factors for other free entries."""
        other = copy(self)
        other._solver = None
        return other

    def diagonal(self) -> Array:
        return self.mat.getDiagonal(self._output).array_r.copy()

    def times(self, vector: Array) -> Array:
        self._input.array[:] = vector
        self.mat.mult(self._input, self._output)
        return self._output.array_r.copy()

    def solve(self, right: Array, free: Array) -> Array:
        """On the free entries; the others are held at zero."""
        ksp = self._solver_for(free)
        self._input.array[:] = right * free
        ksp.solve(self._input, self._output)
        if ksp.getConvergedReason() < 0:
            raise SolveError("the equations that smooth a control's steps cannot be solved")
        return self._output.array_r * free

    def _solver_for(self, free: Array) -> PETSc.KSP:
        if self._solver is not None and not anywhere(self.comm, (self._solver[0] != free).any()):
            return self._solver[1]
        destroy(self._solver and self._solver[1])
        mat = self.mat.copy()
        size = self.mat.getSize()[0]
        dimension = self.layout.space.mesh().topological_dimension
        held = (mat.getOwnershipRange()[0] + np.flatnonzero(~free)).astype(PETSc.IntType)
        mat.zeroRowsColumns(held, self.diagonal().max(initial=0.0) or 1.0)
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(mat)
        if not OWN_SOLVES.is_direct(size, dimension):
            if self.near_null is not None:
                mat.setNearNullSpace(self.near_null)
            ksp.setType("cg")
            ksp.setTolerances(rtol=ROUND_OFF, atol=0.0)  # these solves are part of each gradient
            ksp.getPC().setType("gamg")
        else:
            is_small = self.comm.size == 1 and size <= OWN_SOLVES.small and dimension <= 2
            ksp.setType("preonly")
            ksp.getPC().setType("cholesky")
            ksp.getPC().setFactorSolverType("petsc" if is_small else "mumps")
            if is_small:
                ksp.getPC().setFactorOrdering("nd")
        mat.destroy()
        self._solver = (free.copy(), ksp)
        return ksp
