"""The Jacobian's inverse by the iterative solver that a user describes."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, Counters, destroy, norm
from fdrom.base.rounding import ROUND_OFF
from fdrom.pde.inverse import LINEAR, Inverse
from fdrom.pde.matrix import Matrix
from fdrom.pde.nullspace import NullSpace
from fdrom.pde.petsc_glue import OptionsScope, blaming_the_parameters


class KrylovInverse(Inverse):
    """The user's KSP. Its preconditioner is rebuilt once it has become slow."""

    TRANSPOSABLE = frozenset({"gmres", "bcgs", "preonly", "ilu", "lu", "jacobi", "pbjacobi", "bjacobi", "asm", "none"})

    def __init__(
        self, matrix: Matrix, counters: Counters, parameters: dict[str, Any], null: NullSpace, near_null: Array
    ) -> None:
        super().__init__(matrix, counters)
        self.null = null
        self.near_null = near_null
        # A preconditioner alone may be too rough for the adjoints. If it is exact, this costs one iteration.
        if parameters.get("ksp_type") == "preonly":
            parameters = parameters | {"ksp_type": "fgmres", "ksp_max_it": LINEAR.most_iterations}
        self.parameters = parameters
        self.options = OptionsScope(parameters)
        self.ksp = self._create(matrix.mat)
        self._most_iterations = self.ksp.getTolerances()[3]
        types = {value for key, value in parameters.items() if key.endswith(("pc_type", "ksp_type"))}
        self._can_transpose = types <= self.TRANSPOSABLE
        self._transposed: PETSc.KSP | None = None
        self._transposed_state: int | None = None
        self._symmetric: bool | None = None
        self._fresh_rate = np.inf
        self._is_slow = False

    def _space(self, vectors: Array) -> PETSc.NullSpace:
        comm = self.layout.comm
        owned = [np.ascontiguousarray(column) for column in vectors.T]
        copies = [PETSc.Vec().createWithArray(column, size=(len(column), None), comm=comm).copy() for column in owned]
        return PETSc.NullSpace().create(vectors=copies, comm=comm)

    def _create(self, mat: PETSc.Mat) -> PETSc.KSP:
        if self.near_null.shape[1]:
            mat.setNearNullSpace(self._space(self.near_null))
        ksp = PETSc.KSP().create(self.layout.comm)
        ksp.setOperators(mat)
        ksp.setOptionsPrefix(self.options.prefix)
        self._splits: list[tuple[PETSc.IS, Array]] = []
        if self.parameters.get("pc_type") == "fieldsplit" and len(self.layout.fields) > 1:
            self._split_fields(ksp.getPC())
        self.options.configure(ksp)
        return ksp

    def _split_fields(self, pc: PETSc.PC) -> None:
        layout = self.layout
        keys = (f"pc_fieldsplit_{i}_fields" for i in range(len(self.layout.fields)))
        given = {str(i): str(self.parameters[key]) for i, key in enumerate(keys) if key in self.parameters}
        groups = [(name, [int(field) for field in fields.split(",")]) for name, fields in given.items()]
        pc.setType("fieldsplit")
        for name, fields in groups or [(space.name or str(i), [i]) for i, space in enumerate(layout.fields)]:
            entries = np.concatenate([np.arange(layout.owned)[layout.slices[field]] for field in fields])
            indices = PETSc.IS().createGeneral(layout.numbers[entries], comm=layout.comm)
            if len(fields) == 1:
                indices.setBlockSize(layout.fields[fields[0]].block_size)
            pc.setFieldSplitIS((name, indices))
            self._splits.append((indices, entries))

    def _attach_null_spaces(self, mat: PETSc.Mat) -> None:
        sides = (self.null.vectors, self.null.left) if mat is self.matrix.mat else (self.null.left, self.null.vectors)
        right, left = (self._space(side) if side.shape[1] else PETSc.NullSpace() for side in sides)
        mat.setNullSpace(right)
        mat.setTransposeNullSpace(left)
        for indices, entries in self._splits:
            for name, vectors in (("nullspace", self.null.vectors), ("nearnullspace", self.near_null)):
                inside = vectors[entries][:, norm(self.layout.comm, vectors[entries]) > 1 - ROUND_OFF]
                indices.compose(name, self._space(inside) if inside.shape[1] else None)

    def matrix_changed(self) -> None:
        super().matrix_changed()
        self._symmetric = None

    def _set_up(self) -> None:
        self._attach_null_spaces(self.matrix.mat)
        self.ksp.getPC().setReusePreconditioner(False)
        self.ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setUp()
        self.ksp.getPC().setReusePreconditioner(True)
        self._fresh_rate = np.inf
        self._is_slow = False

    def _is_symmetric(self) -> bool:
        if self._symmetric is None:
            forward, backward = (self.matrix.apply(self.null.signs, transpose) for transpose in (False, True))
            difference, size = norm(self.layout.comm, np.column_stack([forward - backward, forward]))
            self._symmetric = bool(difference <= ROUND_OFF * size)
        return self._symmetric

    def _transposed_solver(self) -> PETSc.KSP:
        if self._transposed_state != self.matrix.mat.stateGet():
            destroy(self._transposed)
            splits = self._splits
            mat = self.matrix.mat.transpose(PETSc.Mat())
            self._transposed = self._create(mat)
            self._transposed_state = self.matrix.mat.stateGet()
            self._attach_null_spaces(mat)
            self._splits = splits
            mat.destroy()
            self.counters.counts["factorizations"] += 1
        return self._transposed

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.is_fresh and self._is_slow:
            return None
        transpose = transpose and not self._is_symmetric()
        if transpose and not self._can_transpose:
            return self._krylov(self._transposed_solver(), columns, False, tolerances)
        digits = max(1.0, -np.log10(tolerances.min()))
        patience = np.inf if self.is_fresh else LINEAR.set_up_price + LINEAR.slower * self._fresh_rate * digits
        self.ksp.setTolerances(max_it=int(min(self._most_iterations, patience)))
        solutions = self._krylov(self.ksp, columns, transpose, tolerances)
        rate = self.ksp.getIterationNumber() / max(1.0, -np.log10(tolerances[-1]))
        self._is_slow = rate > LINEAR.slower * self._fresh_rate + 1
        self._fresh_rate = min(rate, self._fresh_rate) if self.is_fresh else self._fresh_rate
        return solutions

    def precondition(self, right: Array, transpose: bool) -> Array:
        self._is_slow |= not self.is_fresh  # the matrix will have changed several times by the next full solve
        solution = np.zeros(len(right))
        pc = self.ksp.getPC()
        vectors = self.layout.vector(right.copy()), self.layout.vector(solution)
        with blaming_the_parameters():
            (pc.applyTranspose if transpose and self._can_transpose else pc.apply)(*vectors)
        destroy(*vectors)
        return solution

    def destroy(self) -> None:
        destroy(self.ksp, self._transposed, self.options)
