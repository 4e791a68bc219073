"""The constrained Jacobian at one state, and solves with it and its transpose to a verified residual."""

from functools import partial

import numpy as np

from fdrom.assembly.patch import Patch, Values, differ
from fdrom.base import Array, SingularError, SolveError, anywhere, destroy, largest, norm
from fdrom.base.rounding import HALF_PRECISION
from fdrom.pde.direct import DirectInverse
from fdrom.pde.equilibration import Equilibration
from fdrom.pde.firedrake_solver import NativeInverse, NativeSolvers
from fdrom.pde.inverse import LINEAR, Inverse
from fdrom.pde.iterative import KrylovInverse
from fdrom.pde.matrix import Matrix
from fdrom.pde.nullspace import NullSpace, basis_vectors
from fdrom.pde.parameters import SolverChoice
from fdrom.pde.residual_norm import ResidualNorm, solve_weighted

Sizes = Array | float  # of each part of the state


class Jacobian:
    """`version` counts its assemblies, of which the last was at the `values`."""

    def __init__(self, native: NativeSolvers, patch: Patch, choice: SolverChoice) -> None:
        equation = native.equation
        stated = native.equation.stated
        self.layout = equation.layout
        self.fixed = equation.dirichlet.dofs
        self._state = equation.state
        self.comm = native.forms.comm
        self.counters = native.counters
        self.has_conditions = bool(stated.bcs)
        self.null = NullSpace(self.layout, stated.nullspace, stated.transpose_nullspace, self.fixed)
        self.values: Values = {}
        self._is_current = False
        self.version = 0
        self._springs: Array | None = None
        self._weights: Array | None = None
        self.matrix = Matrix(patch, equation, equation.residual, choice.matrix_kind)
        self.inverse: Inverse
        if choice.kind == "direct":
            self.inverse = DirectInverse(self.matrix, self.counters, choice.assembled)
        elif choice.kind == "native":
            self.inverse = NativeInverse(self.matrix, native, choice.linear, lambda: self.values)
        else:
            near_null = basis_vectors(self.layout, stated.near_nullspace)
            self.inverse = KrylovInverse(self.matrix, self.counters, choice.assembled, self.null, near_null)
        self.is_linear = equation.state not in self.matrix.reads

    def update(self, values: Values, shift: Array | None = None) -> None:
        """Assemble at these values, unless nothing that the matrix depends on has changed."""
        changed = not self._is_current or differ(values, self.values, self.matrix.reads)
        self.values = values
        if shift is None and not anywhere(self.comm, changed):
            return
        self._is_current = False
        with self.counters.doing("assembly"):
            magnitudes = self.matrix.assemble(values)
            if anywhere(self.comm, not np.isfinite(np.delete(magnitudes, self.fixed, axis=0)).all()):
                raise SingularError("the Jacobian is not finite")
            if shift is not None:
                self.matrix.add_to_diagonal(shift)
                magnitudes[np.arange(len(shift)), self.layout.parts] += np.abs(shift)
            self.equilibration = Equilibration(self.layout, np.nan_to_num(magnitudes))
            self._weights = None
            if self.has_conditions:
                self.matrix.mat.zeroRowsColumns(self.layout.numbers[self.fixed])
            self.null.detect(self.matrix, self.row_weights)
            self._springs = None
            if self.null and self.inverse.is_direct:
                # A consistent system keeps its solutions when a spring holds one entry for each null vector.
                pins = self.null.pins()
                self._springs = largest(self.comm, np.r_[self.matrix.apply(pins), pins @ magnitudes]) * pins
                self.matrix.add_to_diagonal(self._springs)
        self._is_current = shift is None
        self.version += 1
        self.inverse.matrix_changed()

    @property
    def is_solvable(self) -> bool:
        """Whether the last assembly was whole, and there are factors or a preconditioner."""
        return self._is_current and self.inverse.is_ready

    def _state_scales(self) -> Array:
        """Those of the state at which the matrix was assembled. A part that is zero takes the largest."""
        scales = self.equilibration.scales(self.layout.part_sizes(self.values[self._state][: self.layout.owned]))
        return np.where(scales > 0, scales, scales.max() or 1.0)

    def scales_across(self, state: Array, other: Array) -> Array:
        """Those of each part, on a step between two states."""
        return self.equilibration.scales(np.maximum(self.layout.part_sizes(state), self.layout.part_sizes(other)))

    def row_weights(self) -> Array:
        """Factors that make the residual's rows comparable near that state."""
        if self._weights is None:
            self._weights = self.equilibration.row_weights(self._state_scales(), np.zeros(self.layout.owned))
        return self._weights

    def apply(self, columns: Array, transpose: bool = False) -> Array:
        products = self.matrix.apply(columns, transpose)
        return products if self._springs is None else products - self._springs[:, None] * columns

    def precondition(self, right: Array, transpose: bool) -> Array:
        """One application of the preconditioner, which may be that of an earlier matrix."""
        solution = self.inverse.precondition(right, transpose)
        solution[self.fixed] = 0.0
        return self.null.remove(solution, left=transpose)

    def solve(
        self, right: Array, tolerance: float, transpose: bool = False, guess: Array | None = None, least: Sizes = 0.0
    ) -> Array:
        """Solve for an owned vector or for all columns at once. Solutions vanish on Dirichlet nodes.

        Each part of a solution is resolved on its own scale, or on that of `least` if that is larger.
        """
        columns = np.array(right.reshape(len(right), right.shape[1] if right.ndim == 2 else 1), order="F")
        columns[self.fixed] = 0.0
        columns = self.null.remove(columns, left=not transpose)
        sizes = norm(self.comm, columns)
        if not np.isfinite(sizes).all():
            raise SolveError("the residual or a derivative is not finite")
        solutions = np.zeros_like(columns)
        wanted = sizes > 0
        if wanted.any():
            self.counters.counts["linear_solves"] += int(wanted.sum())
            start = None if guess is None or self.inverse.is_exact else guess.reshape(columns.shape)[:, wanted]
            with self.counters.doing("linear solves"):
                solutions[:, wanted] = self._refined(columns[:, wanted], tolerance, transpose, start, least)
        return self.null.remove(solutions, left=transpose).reshape(right.shape)

    def _residual_norm(self, columns: Array, solutions: Array, transpose: bool, least: Sizes) -> ResidualNorm:
        layout = self.layout
        if transpose:
            # Each row is a derivative by one entry of the state. A part may grow, so the plain norm counts too.
            by_scale = [self._state_scales()[layout.parts]] if layout.part_count > 1 else []
            return ResidualNorm(self.comm, columns, [np.ones(layout.owned), *by_scale])
        if layout.part_count == 1:  # its scale cancels
            return ResidualNorm(self.comm, columns, [self.row_weights()])
        lengths = norm(self.comm, solutions) if solutions.shape[1] > 1 else np.ones(1)
        sizes = np.maximum(layout.part_sizes(solutions / np.where(lengths > 0, lengths, 1.0)), least)
        scales = self.equilibration.scales(np.nan_to_num(sizes, posinf=0.0))
        return ResidualNorm(self.comm, columns, [self.equilibration.row_weights(scales, columns)])

    def _refined(self, columns: Array, tolerance: float, transpose: bool, guess: Array | None, least: Sizes) -> Array:
        """Iterative refinement. Each time that it stalls, it turns to a stronger inverse."""
        inverse = self.inverse
        solutions = np.zeros_like(columns)
        rest = columns.copy(order="F")
        every = np.ones(columns.shape[1], bool)
        errors = np.ones(len(every))
        updates = 0
        is_weighted = False
        measure: ResidualNorm | None = None
        if guess is not None:
            solutions[:] = guess
            solutions[self.fixed] = 0.0
            rest = columns - self.matrix.apply(solutions, transpose)
            errors = self._residual_norm(columns, solutions, transpose, least).errors(rest, every).max(axis=0)
        if not inverse.is_ready:
            inverse.refresh()
        while (unsolved := errors > tolerance).any():
            update: Array | None
            if is_weighted and measure is not None:
                solved = partial(solve_weighted, inverse, tolerance=tolerance / 2, transpose=transpose)
                update = np.column_stack([solved(rest[:, j], measure.strictest(j)) for j in np.flatnonzero(unsolved)])
            else:
                update = inverse.apply(rest[:, unsolved], transpose, LINEAR.own_norm * tolerance / errors[unsolved])
            if update is not None and not anywhere(self.comm, not np.isfinite(update).all()):
                update[self.fixed] = 0.0  # a preconditioner may leak into these rows
                trial = solutions.copy(order="F")
                trial[:, unsolved] += update
                updates += 1
                if updates <= LINEAR.reweighings or measure is None:
                    measure = self._residual_norm(columns, trial, transpose, least)
                    errors = measure.errors(rest, every).max(axis=0)
                trial_rest = columns[:, unsolved] - self.matrix.apply(trial[:, unsolved], transpose)
                trial_errors = measure.errors(trial_rest, unsolved).max(axis=0)
                has_contracted = (trial_errors <= np.maximum(tolerance, LINEAR.contraction * errors[unsolved])).all()
                is_better = trial_errors <= errors[unsolved]
                better = np.flatnonzero(unsolved)[is_better]
                solutions[:, better] = trial[:, better]
                rest[:, better] = trial_rest[:, is_better]
                errors[better] = trial_errors[is_better]
                if has_contracted and np.isfinite(trial_errors).all():
                    continue
            is_nearly_exact = errors.max() <= HALF_PRECISION
            if not inverse.is_fresh:
                inverse.refresh()
            elif inverse.has_converged and not (inverse.is_direct or is_weighted or is_nearly_exact):
                is_weighted = True  # the user's solver judges by its own norm, which may be far from this one
            elif errors.max() <= LINEAR.worst_residual:
                break
            elif inverse.harden():
                inverse.refresh()
            elif not inverse.is_direct:
                raise SolveError("the linear solver that solver_parameters describes does not converge")
            elif measure is not None and measure.errors(rest, every).min(axis=0).max() <= LINEAR.worst_residual:
                break  # round-off puts one of an adjoint's two norms out of reach
            else:
                raise SingularError("the Jacobian is singular")
        return solutions

    def destroy(self) -> None:
        destroy(self.inverse, self.matrix)
