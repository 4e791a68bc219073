"""Ways to apply the Jacobian's inverse, each keeping its factorization or preconditioner for as long as it serves."""

import itertools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdrom.arrays import Array
from fdrom.errors import InputError
from fdrom.fem.matrix import Matrix
from fdrom.fem.nullspace import NullSpace
from fdrom.ledger import COMPILATION, Ledger
from fdrom.parallel import norm

_prefixes = itertools.count()


class OptionsScope:
    """PETSc options under a prefix of their own, so that two problems do not see each other's."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.prefix, self._keys = f"fdrom{next(_prefixes)}_", list(parameters)
        for key, value in parameters.items():
            PETSc.Options(self.prefix)[key] = value
            PETSc.Options(self.prefix).getString(key)  # or PETSc may call it unused when the process ends

    def configure(self, solver: Any) -> None:
        solver.setOptionsPrefix(self.prefix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses the solver_parameters: {str(error).splitlines()[-1]}") from error

    def close(self) -> None:
        for key in self._keys:
            del PETSc.Options(self.prefix)[key]


class Inverse:
    """`apply` may be approximate. `is_fresh` tells whether it was set up for the matrix as it is now."""

    is_direct = False

    def __init__(self, matrix: Matrix, ledger: Ledger) -> None:
        self.matrix, self.layout, self.ledger = matrix, matrix.layout, ledger
        self.is_fresh = self.is_ready = False

    @property
    def is_exact(self) -> bool:
        return self.is_direct and self.is_fresh

    def matrix_changed(self) -> None:
        self.is_fresh = False

    def refresh(self) -> None:
        self.ledger.counts["factorizations"] += 1
        with self.ledger.doing("factorization"):
            self._set_up()
        self.is_fresh = self.is_ready = True

    def _set_up(self) -> None:
        raise NotImplementedError

    def expect(self, digits: float) -> None:
        """The matrix will now change little, and solves for about this many digits in all will follow."""

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        """Solutions to about these relative residuals, or None if that fails or a `refresh` would be cheaper."""
        raise NotImplementedError

    def destroy(self) -> None:
        raise NotImplementedError

    def _krylov(self, ksp: Any, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        solutions = np.zeros(columns.shape, order="F")
        for j, tolerance in enumerate(tolerances):
            ksp.setTolerances(rtol=min(tolerance, 0.5), atol=0.0)
            right, solution = self.layout.vector(columns[:, j].copy()), self.layout.vector(solutions[:, j])
            (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
            right.destroy()
            solution.destroy()
            if ksp.getConvergedReason() < 0:
                return None
        return solutions


class DirectInverse(Inverse):
    """LU. An outdated factorization preconditions GMRES, or refines many columns at once."""

    is_direct = True

    def __init__(self, matrix: Matrix, ledger: Ledger, parameters: dict[str, Any]) -> None:
        super().__init__(matrix, ledger)
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
        defaults = {"pc_type": "lu"} | (mumps if PETSc.Sys.hasExternalPackage("mumps") else {})
        self.options = OptionsScope(defaults | parameters | {"ksp_type": "preonly"})
        self.ksp = PETSc.KSP().create(self.layout.comm)
        self.ksp.setOperators(matrix.mat)
        self.options.configure(self.ksp)
        self.gmres = PETSc.KSP().create(self.layout.comm)
        self.gmres.setPC(self.ksp.getPC())
        self.gmres.setType("gmres")
        self.gmres.setPCSide(PETSc.PC.Side.RIGHT)
        self.gmres.setConvergenceTest(self._judge)
        self.price = 10.0  # of a factorization, in back-substitutions
        self._spent, self._calls, self._per_digit, self._first_norm = 0.0, 0, 0.0, 1.0

    def _set_up(self) -> None:
        pc = self.ksp.getPC()
        pc.setReusePreconditioner(False)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setUp()
        pc.setReusePreconditioner(True)
        self._spent, self._calls, self._per_digit = 0.0, 0, 0.0
        if pc.getFactorSolverType() == "mumps" and not pc.getFailedReason():
            factor = pc.getFactorMatrix()
            entries = factor.getMumpsInfog(29)
            # A factorization's operations run about ten times as fast as a back-substitution's.
            self.price = 4 + factor.getMumpsRinfog(3) / (20 * (entries if entries > 0 else -1e6 * entries))

    def expect(self, digits: float) -> None:
        if self.is_ready and not self.is_fresh and self._per_digit * digits > self.price:
            self.refresh()

    @property
    def _budget(self) -> float:
        """Back-substitutions that a solve may take. Well above the mean cost since it was made, LU has had its day."""
        return min(self.price, 3 + 1.5 * (self.price + self._spent) / (1 + self._calls))

    def _judge(self, ksp: Any, iteration: int, residual: float) -> int:
        reasons, tolerance = PETSc.KSP.ConvergedReason, ksp.getTolerances()[0]
        if iteration == 0:
            self._first_norm = residual
        if residual <= tolerance * self._first_norm:
            return reasons.CONVERGED_RTOL
        if not np.isfinite(residual):
            return reasons.DIVERGED_DTOL
        # Give up as soon as the rate so far shows that a new factorization is the cheaper way.
        hopeless = iteration >= 2 and (residual / self._first_norm) ** (self._budget / iteration) > tolerance
        return reasons.DIVERGED_MAX_IT if hopeless or iteration > self._budget else reasons.CONVERGED_ITERATING

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if self.ksp.getPC().getFailedReason():
            return None
        if self.is_fresh:
            return self._substitute(columns, transpose)
        if columns.shape[1] == 1:
            solutions = self._krylov(self.gmres, columns, transpose, tolerances)
            self._spent += (count := self.gmres.getIterationNumber())
            self._per_digit = (count - 1) / max(1.0, -np.log10(tolerances[0]))
        else:
            solutions = self._refine(columns, transpose, tolerances)
        self._calls += 1
        return solutions

    def _refine(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        comm, cost = self.layout.comm, 1 + columns.shape[1] / 8
        sweeps = 1 + int(self._budget / cost)
        solutions, rest, sizes = np.zeros(columns.shape), columns, norm(comm, columns)
        for sweep in range(1, sweeps + 1):
            solutions += self._substitute(rest, transpose)
            self._spent += cost * (sweep > 1)
            rest = columns - self.matrix.apply(solutions, transpose)
            reached = norm(comm, rest) / sizes
            if (reached <= tolerances).all():
                return solutions
            if not (np.minimum(reached, 1) ** (sweeps / sweep) <= tolerances).all():
                break
        return None

    def _substitute(self, columns: Array, transpose: bool) -> Array:
        solutions = np.zeros(columns.shape, order="F")
        right, solution = self.layout.block(np.array(columns, order="F")), self.layout.block(solutions)
        (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, solution)
        right.destroy()
        solution.destroy()
        return solutions

    def destroy(self) -> None:
        self.gmres.destroy()
        self.ksp.destroy()
        self.options.close()


class KrylovInverse(Inverse):
    """The user's KSP. Its preconditioner is rebuilt once the iterations per digit have grown by half."""

    TRANSPOSABLE = frozenset({"gmres", "bcgs", "preonly", "ilu", "lu", "jacobi", "pbjacobi", "bjacobi", "asm", "none"})

    def __init__(
        self, matrix: Matrix, ledger: Ledger, parameters: dict[str, Any], null: NullSpace, near_null: Array
    ) -> None:
        super().__init__(matrix, ledger)
        self.parameters, self.null, self.near_null = parameters, null, near_null
        self.options = OptionsScope(parameters)
        self.ksp = self._create(matrix.mat)
        self._most_iterations = self.ksp.getTolerances()[3]
        types = {value for key, value in parameters.items() if key.endswith(("pc_type", "ksp_type"))}
        self._can_transpose = types <= self.TRANSPOSABLE
        self._transposed: Any = None
        self._transposed_state: int | None = None
        self._symmetric: bool | None = None
        self._fresh_rate, self._is_slow = np.inf, False

    def _space(self, vectors: Array) -> Any:
        comm, owned = self.layout.comm, [np.ascontiguousarray(column) for column in vectors.T]
        copies = [PETSc.Vec().createWithArray(column, size=(len(column), None), comm=comm).copy() for column in owned]
        return PETSc.NullSpace().create(vectors=copies, comm=comm)

    def _create(self, mat: Any) -> Any:
        if self.near_null.shape[1]:
            mat.setNearNullSpace(self._space(self.near_null))
        ksp = PETSc.KSP().create(self.layout.comm)
        ksp.setOperators(mat)
        ksp.setOptionsPrefix(self.options.prefix)
        self._splits: list[tuple[Any, Array]] = []
        if self.parameters.get("pc_type") == "fieldsplit" and len(self.layout.fields) > 1:
            self._split_fields(ksp.getPC())
        self.options.configure(ksp)
        return ksp

    def _split_fields(self, pc: Any) -> None:
        layout, keys = self.layout, (f"pc_fieldsplit_{i}_fields" for i in range(len(self.layout.fields)))
        groups = [(str(i), [int(field) for field in str(self.parameters[key]).split(",")])
                  for i, key in enumerate(keys) if key in self.parameters]  # fmt: skip
        pc.setType("fieldsplit")
        for name, fields in groups or [(space.name or str(i), [i]) for i, space in enumerate(layout.fields)]:
            entries = np.concatenate([np.arange(layout.owned)[layout.slices[field]] for field in fields])
            indices = PETSc.IS().createGeneral(layout.numbers[entries], comm=layout.comm)
            if len(fields) == 1:
                indices.setBlockSize(layout.fields[fields[0]].block_size)
            pc.setFieldSplitIS((name, indices))
            self._splits.append((indices, entries))

    def _attach_null_spaces(self, mat: Any) -> None:
        space = self._space(self.null.vectors) if self.null else PETSc.NullSpace()
        mat.setNullSpace(space if mat is self.matrix.mat or self.null.is_two_sided else PETSc.NullSpace())
        mat.setTransposeNullSpace(space if self.null.is_two_sided else PETSc.NullSpace())
        for indices, entries in self._splits:
            for name, vectors in (("nullspace", self.null.vectors), ("nearnullspace", self.near_null)):
                inside = vectors[entries][:, norm(self.layout.comm, vectors[entries]) > 1 - 1e-12]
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
        self._fresh_rate, self._is_slow = np.inf, False

    def _is_symmetric(self) -> bool:
        if self._symmetric is None:
            forward, backward = (self.matrix.apply(self.null.signs, transpose) for transpose in (False, True))
            self._symmetric = bool(
                norm(self.layout.comm, forward - backward) <= 1e-13 * norm(self.layout.comm, forward)
            )
        return self._symmetric

    def _transposed_solver(self) -> Any:
        if self._transposed_state != self.matrix.mat.stateGet():
            if self._transposed is not None:
                self._transposed.destroy()
            splits, mat = self._splits, self.matrix.mat.transpose(PETSc.Mat())
            self._transposed, self._transposed_state = self._create(mat), self.matrix.mat.stateGet()
            self._attach_null_spaces(mat)
            self._splits = splits
            mat.destroy()
            self.ledger.counts["factorizations"] += 1
        return self._transposed

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.is_fresh and (self._is_slow or self.ksp.getType() == "preonly"):
            return None
        transpose = transpose and not self._is_symmetric()
        if transpose and not self._can_transpose:
            return self._krylov(self._transposed_solver(), columns, False, tolerances)
        digits = max(1.0, -np.log10(tolerances.min()))
        patience = np.inf if self.is_fresh else 10 + 3 * self._fresh_rate * digits
        self.ksp.setTolerances(max_it=int(min(self._most_iterations, patience)))
        solutions = self._krylov(self.ksp, columns, transpose, tolerances)
        rate = self.ksp.getIterationNumber() / max(1.0, -np.log10(tolerances[-1]))
        self._is_slow = rate > 1.5 * self._fresh_rate + 1
        self._fresh_rate = min(rate, self._fresh_rate) if self.is_fresh else self._fresh_rate
        return solutions

    def destroy(self) -> None:
        for ksp in filter(None, (self.ksp, self._transposed)):
            ksp.destroy()
        self.options.close()


class FiredrakeInverse(Inverse):
    """Firedrake's own linear solver, for preconditioners that need the forms: multigrid and those in Python."""

    def __init__(
        self, matrix: Matrix, ledger: Ledger, parameters: dict[str, Any], problem: Any, install: Callable[[], None]
    ) -> None:
        super().__init__(matrix, ledger)
        self.parameters, self.problem, self.install = parameters, problem, install
        self._right, self._solution = fd.Cofunction(self.layout.space.dual()), fd.Function(self.layout.space)
        self._solvers: dict[bool, Any] = {}

    def _solver(self, transpose: bool) -> Any:
        if transpose not in self._solvers:
            jacobian = fd.derivative(self.problem.residual, self.problem.state)
            linear = fd.LinearVariationalProblem(
                fd.adjoint(jacobian) if transpose else jacobian, self._right, self._solution,
                bcs=fd.homogenize(self.problem.bcs), constant_jacobian=True,
            )  # fmt: skip
            with self.ledger.doing(COMPILATION):
                self._solvers[transpose] = fd.LinearVariationalSolver(
                    linear, solver_parameters=self.parameters, nullspace=self.problem.nullspace,
                    transpose_nullspace=self.problem.nullspace, near_nullspace=self.problem.near_nullspace,
                )  # fmt: skip
        return self._solvers[transpose]

    def _set_up(self) -> None:
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    def apply(self, columns: Array, transpose: bool, tolerances: Array) -> Array | None:
        if not self.is_fresh:
            return None
        self.install()
        solver, solutions = self._solver(transpose), []
        for column, tolerance in zip(columns.T, tolerances, strict=True):
            self.layout.write(self._right, column)
            self._solution.dat.zero()
            solver.snes.ksp.setTolerances(rtol=min(tolerance, 0.5), atol=0.0)
            try:
                solver.solve()
            except fd.ConvergenceError:
                return None
            solutions.append(self.layout.read(self._solution))
        return np.column_stack(solutions)

    def destroy(self) -> None:
        self._solvers.clear()
