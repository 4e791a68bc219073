"""The nonlinear solve on the whole mesh: PETSc's SNES, with pseudo-transient continuation as the fallback."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fdrom.arrays import Array
from fdrom.errors import SolveError
from fdrom.fem.inverse import OptionsScope
from fdrom.fem.jacobian import Jacobian
from fdrom.fem.patch import Values
from fdrom.parallel import largest, norm, total

Reason = PETSc.SNES.ConvergedReason
DIGITS_TO_FOLLOW = 10  # the adjoint and sensitivity solves after a solution, as digits of one right-hand side
PATIENCE = 25  # pseudo-time steps without a new least residual
NOISE = 1e-8  # a relative Newton step below this that no longer lowers the residual is round-off


class Newton:
    """Stops on an estimate of the state's relative error, which unlike a residual has no units."""

    def __init__(self, jacobian: Jacobian, parameters: dict[str, Any]) -> None:
        self.jacobian, self.layout, self.comm = jacobian, jacobian.layout, jacobian.comm
        self._state, self._work = self.layout.vector(), self.layout.vector()
        self.options = OptionsScope({"snes_max_it": 30} | parameters | {"snes_type": "newtonls"})
        self.snes = PETSc.SNES().create(self.comm)
        self.snes.setFunction(self._form_function, self._work)
        self.snes.setJacobian(self._form_jacobian, jacobian.matrix.mat)
        self.options.configure(self.snes)
        self.snes.setConvergenceTest(self._judge)
        self.snes.ksp.setType("preonly")
        self.snes.ksp.pc.setType("python")
        self.snes.ksp.pc.setPythonContext(_Shell(self._newton_step))
        self._failure: BaseException | None = None

    def solve(
        self, residual: Callable[[Array], Array], values: Callable[[Array], Values], guess: Array, tolerance: float,
        pseudo_steps: int,
    ) -> tuple[Array, float]:  # fmt: skip
        """The solution and its estimated relative error. `values` gives the kernels' inputs for a state."""
        self._residual, self._values, self._tolerance = residual, values, tolerance
        if not np.isfinite(norm(self.comm, residual(guess))):
            raise SolveError("the residual is not finite at the first guess")
        if self.jacobian.is_linear or not pseudo_steps:
            return self._iterate(guess, patient=True)
        # A Newton step that gains next to nothing foretells many more; pseudo-time is then the cheaper way.
        attempts = [partial(self._iterate, guess), partial(self._continue, guess, pseudo_steps)]
        attempts += [partial(self._iterate, guess, patient=True)] * (pseudo_steps > PATIENCE)
        failures = []
        for attempt in attempts:
            try:
                return attempt()
            except SolveError as failure:
                failures.append(str(failure))
        raise SolveError(f"{failures[0]}, and {failures[1]}")

    def _iterate(self, guess: Array, patient: bool = False) -> tuple[Array, float]:
        self._window = 8 if patient else 1
        self._state.array[:] = guess
        self._failure, self._step, self._error, self._norms = None, np.inf, np.inf, list[float]()
        self.snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.snes.solve(None, self._state)
        if self._failure is not None:
            raise self._failure
        state = self._state.array_r.copy()
        if self.snes.getConvergedReason() < 0:
            if not self._step <= NOISE:
                raise SolveError(f"Newton's method failed after {len(self._norms) - 1} steps")
            self._error = 0.0
        self._check_consistency(state)
        return state, self._error

    def _check_consistency(self, state: Array) -> None:
        """Newton's steps cannot see a residual along a null vector that fdrom found by itself."""
        null = self.jacobian.null
        if null and not null.is_declared:
            unbalanced = np.abs(total(self.comm, null.vectors.T @ self._residual(state))).max()
            if unbalanced > 1e-9 * norm(self.comm, self.jacobian.matrix.apply(null.signs * state)):
                raise SolveError(
                    "the Jacobian is singular and the data do not balance, as a pure Neumann problem's must"
                )

    def _guarded(self, action: Callable[[], Any], output: Any = None) -> None:
        # An exception must not cross PETSc, which would leave its vectors locked.
        result = np.nan
        if self._failure is None:
            try:
                result = action()
            except BaseException as failure:
                self._failure = failure
        if output is not None:
            output.array[:] = result

    def _form_function(self, _: Any, state: Any, output: Any) -> None:
        self._guarded(lambda: self._residual(state.array_r.copy()), output)

    def _form_jacobian(self, _: Any, state: Any, *__: Any) -> None:
        self._guarded(lambda: self.jacobian.update(self._values(state.array_r.copy())))

    def _newton_step(self, residual: Any, output: Any) -> None:
        def step() -> Array:
            if self._norms[-1] < 0.03 * self._norms[0]:
                digits = np.log10(max(self._error / self._tolerance, 1.0))
                self.jacobian.inverse.expect(digits + DIGITS_TO_FOLLOW)
            change = self.jacobian.solve(residual.array_r.copy(), self._forcing())
            self._step = self._relative_size(change, self._state.array_r)
            return change

        self._guarded(step, output)

    def _forcing(self) -> float:
        """Solve no more accurately than the nonlinearity, or the tolerance, can repay."""
        enough = 0.2 * self._tolerance / min(self._error, 1.0)
        if self.jacobian.is_linear:
            return float(np.clip(enough, 1e-11, 1e-2))
        quadratic = (self._norms[-1] / self._norms[-2]) ** 2 if len(self._norms) > 1 else 1.0
        return float(np.clip(max(quadratic, enough), 1e-6, 1e-2))

    def _relative_size(self, change: Array, state: Array) -> float:
        vectors = np.column_stack([change, state, state - change])
        sizes = np.sqrt(total(self.comm, [(vectors[at] ** 2).sum(axis=0) for at in self.layout.slices]))
        scales = sizes[:, 1:].max(axis=1)
        return float((sizes[:, 0] / (scales + 1e-3 * scales.max() + 1e-300)).max())

    def _judge(self, _: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        if not np.isfinite(norms[2]):
            return Reason.DIVERGED_DTOL
        if norms[2] == 0:
            self._error = 0.0
        elif iteration:
            contraction = norms[2] / self._norms[-2]
            self._error = 0.0 if contraction > 0.5 and self._step <= NOISE else self._step * contraction
        if self._error <= self._tolerance:
            return Reason.CONVERGED_SNORM_RELATIVE
        crawling = iteration >= self._window and norms[2] > 0.9 * self._norms[-1 - self._window]
        return Reason.DIVERGED_MAX_IT if crawling or iteration >= self.snes.max_it else Reason.CONVERGED_ITERATING

    def _continue(self, state: Array, steps: int) -> tuple[Array, float]:
        """Implicit Euler steps in a local pseudo-time, lengthened as the residual falls, until Newton can finish."""
        residual = self._residual(state)
        size = first = float(norm(self.comm, residual))
        inertia, courant = self._inertia(state, residual), 10.0
        least, last_gain = size, 0
        for taken in range(steps):
            if size < 0.8 * least:
                least, last_gain = size, taken
            if taken - last_gain > PATIENCE:
                raise SolveError(f"pseudo-transient continuation stalled after {taken} steps")
            self.jacobian.update(self._values(state), inertia / courant)
            try:
                trial = state - self.jacobian.solve(residual, 1e-2)
                trial_residual = self._residual(trial)
                growth = float(norm(self.comm, trial_residual)) / size
            except SolveError:
                growth = np.inf
            if not growth < 3:
                courant /= 5
                continue
            state, residual, size = trial, trial_residual, size * growth
            courant *= float(np.clip(3 / max(growth, 1e-3), 1, 10)) if growth < 1.2 else 1.0
            if courant > 1e8 or size < 1e-3 * first:
                try:
                    return self._iterate(state)
                except SolveError:
                    first, courant = size, min(courant, 1e6)
        raise SolveError(f"pseudo-transient continuation did not converge in {steps} steps")

    def _inertia(self, state: Array, residual: Array) -> Array:
        """A diagonal as large as the Jacobian's rows and of its sign: a unit Courant number, in any units."""
        self.jacobian.update(self._values(state))
        rows, diagonal = self.jacobian.matrix.row_sizes(), self.jacobian.matrix.diagonal()
        rows[self.jacobian.fixed] = diagonal[self.jacobian.fixed] = 0.0
        if largest(self.comm, rows) == 0:
            return np.full(len(state), largest(self.comm, residual) / (largest(self.comm, state) or 1.0))
        inertia = np.zeros(len(state))
        for space, at in zip(self.layout.fields, self.layout.slices, strict=True):
            by_node = np.repeat(rows[at].reshape(-1, space.block_size).max(axis=1), space.block_size)
            # Multiplier fields have no diagonal, and get no time derivative.
            sign = np.sign(total(self.comm, diagonal[at].sum()))
            inertia[at] = sign * np.maximum(by_node, 1e-6 * largest(self.comm, by_node))
        return inertia

    def destroy(self) -> None:
        for item in (self.snes, self._state, self._work):
            item.destroy()
        self.options.close()


class _Shell:
    def __init__(self, step: Callable[[Any, Any], None]) -> None:
        self.step = step

    def apply(self, _: Any, right: Any, output: Any) -> None:
        self.step(right, output)
