"""The constrained Jacobian at one state, and solves with it and its transpose to a verified residual."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.fem.direct import DirectInverse
from fdrom.fem.inverse import Inverse
from fdrom.fem.iterative import FiredrakeInverse, KrylovInverse
from fdrom.fem.matrix import Matrix
from fdrom.fem.nullspace import NullSpace, basis_vectors
from fdrom.fem.patch import Patch, Values
from fdrom.parallel import anywhere, largest, norm

if TYPE_CHECKING:
    from fdrom.problem import Problem

# When round-off keeps a solve from its tolerance, a relative residual up to this is still believed.
WORST_RESIDUAL = 1e-6


class Jacobian:
    def __init__(
        self, problem: "Problem", patch: Patch, parameters: dict[str, Any], install: Callable[[Values], None]
    ) -> None:
        forms = patch.forms
        self.layout, self.comm, self.ledger, self.fixed = forms.layout, forms.comm, forms.ledger, problem.dirichlet.dofs
        self.has_conditions = bool(problem.bcs)
        self.null = NullSpace(self.layout, problem.nullspace, self.fixed)
        self._values: Values = {}
        self._is_current = False
        self._springs: Array | None = None
        preconditioner = parameters.get("pc_type", "lu" if parameters.get("ksp_type", "preonly") == "preonly" else None)
        direct = preconditioner in ("lu", "cholesky")
        blocked = parameters.get("mat_type") == "baij" or (
            preconditioner == "lu" and "pc_factor_mat_solver_type" not in parameters
        )
        self.matrix = Matrix(patch, forms.residual, "baij" if blocked else "aij")
        plain = {
            key: value for key, value in parameters.items() if key not in ("mat_type", "sub_mat_type", "pmat_type")
        }
        self.inverse: Inverse
        if direct:
            self.inverse = DirectInverse(self.matrix, self.ledger, plain)
        elif any(key.endswith("_type") and value in ("python", "mg", "patch") for key, value in parameters.items()):
            self.inverse = FiredrakeInverse(
                self.matrix, self.ledger, parameters, problem, lambda: install(self._values)
            )
        else:
            near_null = basis_vectors(self.layout, problem.near_nullspace)
            self.inverse = KrylovInverse(self.matrix, self.ledger, plain, self.null, near_null)
        self.is_linear = forms.state not in self.matrix.reads

    def update(self, values: Values, shift: Array | None = None) -> None:
        """Assemble at these values, unless nothing that the matrix depends on has changed."""
        changed = not self._is_current or any(not np.array_equal(values[t], self._values[t]) for t in self.matrix.reads)
        if shift is None and not anywhere(self.comm, changed):
            return
        with self.ledger.doing("assembly"):
            self.matrix.assemble(values)
            if shift is not None:
                self.matrix.add_to_diagonal(shift)
            if self.has_conditions:
                self.matrix.mat.zeroRowsColumns(self.layout.numbers[self.fixed])
            self.null.detect(self.matrix)
            self._springs = None
            if self.null and self.inverse.is_direct:
                # A consistent system keeps its solutions when a spring holds one entry for each null vector.
                pins = self.null.pins()
                self._springs = largest(self.comm, self.matrix.apply(pins)) * pins
                self.matrix.add_to_diagonal(self._springs)
        self._values, self._is_current = values, shift is None
        self.inverse.matrix_changed()

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        products = self.matrix.apply(columns, transpose)
        return products if self._springs is None else products - self._springs[:, None] * columns

    def solve(self, right: Array, tolerance: float, *, transpose: bool = False, guess: Array | None = None) -> Array:
        """Solve for an owned vector or for all columns at once. Solutions vanish on Dirichlet nodes."""
        columns = np.array(right.reshape(len(right), right.shape[1] if right.ndim == 2 else 1), order="F")
        columns[self.fixed] = 0.0
        if transpose or self.null.is_two_sided:
            columns = self.null.remove(columns)
        sizes = norm(self.comm, columns)
        if not np.isfinite(sizes).all():
            raise SolveError("the residual or a derivative is not finite")
        solutions, wanted = np.zeros(columns.shape), sizes > 0
        if wanted.any():
            self.ledger.counts["linear_solves"] += int(wanted.sum())
            start = None if guess is None or self.inverse.is_exact else guess.reshape(columns.shape)[:, wanted]
            with self.ledger.doing("linear solves"):
                solutions[:, wanted] = self._refined(columns[:, wanted], sizes[wanted], tolerance, transpose, start)
        return (solutions if transpose else self.null.remove(solutions)).reshape(right.shape)

    def _refined(self, columns: Array, sizes: Array, tolerance: float, transpose: bool, guess: Array | None) -> Array:
        solutions, rest, errors = np.zeros(columns.shape), columns.copy(), np.ones(len(sizes))
        if guess is not None:
            solutions[:] = guess
            solutions[self.fixed] = 0.0
            rest = columns - self.matrix.apply(solutions, transpose)
            errors = norm(self.comm, rest) / sizes
        if not self.inverse.is_ready:
            self.inverse.refresh()
        margin = 0.9
        while (open_ := errors > tolerance).any():
            update = self.inverse.apply(rest[:, open_], transpose, margin * tolerance / errors[open_])
            progress = 1.0
            if update is not None:
                update[self.fixed] = 0.0  # a preconditioner may leak into these rows
                trial = solutions[:, open_] + update
                trial_rest = columns[:, open_] - self.matrix.apply(trial, transpose)
                trial_errors = norm(self.comm, trial_rest) / sizes[open_]
                progress = np.max(np.where(trial_errors <= tolerance, 0.0, trial_errors / errors[open_]))
                if (trial_errors < 1e3 * errors[open_]).all():
                    solutions[:, open_], rest[:, open_], errors[open_] = trial, trial_rest, trial_errors
            if progress < 0.5:
                continue
            if not self.inverse.is_fresh:
                self.inverse.refresh()
            elif margin > 1e-4 and not self.inverse.is_direct and errors.max() > 1e-2 * WORST_RESIDUAL:
                margin /= 100  # the solver may judge by a preconditioned residual, far from the true one
            elif errors.max() <= WORST_RESIDUAL:
                break
            elif self.inverse.is_direct:
                raise SolveError("the Jacobian is singular; is a boundary condition or a null space missing?")
            else:
                raise SolveError("the linear solver that solver_parameters describes does not converge")
        return solutions

    def destroy(self) -> None:
        self.inverse.destroy()
        self.matrix.destroy()
