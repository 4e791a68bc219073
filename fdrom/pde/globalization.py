"""The nonlinear solve: Newton's method, and the ways to come near a solution where that fails."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SingularError, SolveError, anywhere, largest, norm, total
from fdrom.pde.newton import Equations, Newton

PATIENCE = 25  # pseudo-time steps without a new least residual
UNDAMPED_STEPS = 50  # as in Firedrake's default solver
CONTRACTION, CLOSE = 0.75, 1e-2  # the most that a whole step may keep of the last; a relative step that ends them
Solution = tuple[Array, float]
ROUGH, FINE, NEAR = 1e-2, 1e-6, 1e-4  # relative residuals of linear solves; and a step from which Newton can finish
AMPLITUDES = 10.0 ** np.arange(-15, 16)  # tried in turn to leave a singular guess
# The Courant number: at first, on return from a failed Newton iteration, and where Newton's method takes over.
FIRST_COURANT, RETRY_COURANT, STEADY_COURANT = 10.0, 1e6, 1e8
# The residual's growth in a step: up to the first the step lengthens, and from the second it is cut and repeated.
SLOW_GROWTH, TOO_MUCH, CUT, SPEED_UP, MOST_SPEED_UP = 1.2, 3, 5, 3, 10
GAIN, HANDOVER, LEAST_INERTIA = 0.8, 1e-3, 1e-6  # of the least residual, of the first, and of a typical row
# From a nearby solution it starts longer, hands over sooner, and damps a step that multiplies the residual.
WARM_COURANT, WARM_HANDOVER, DAMPINGS, DAMP_FROM = 3e3, 3e-2, (1.0, 0.5, 0.25), 2


class Continuation:
    """`own_iteration` runs the user's own nonlinear solver, if that is not Newton's method."""

    def __init__(self, newton: Newton, equations: Equations, own_iteration: Callable[[Values], Array] | None) -> None:
        self.newton, self.equations, self.own_iteration = newton, equations, own_iteration
        self.jacobian, self.layout, self.comm = newton.jacobian, newton.layout, newton.comm

    def solve(self, guess: Array, pseudo_steps: int) -> Solution:
        """The solution and its estimated relative error. With many `pseudo_steps`, every way is tried."""
        if not np.isfinite(norm(self.comm, self.equations.residual(guess))):
            raise SolveError("the residual is not finite at the first guess")
        if self.jacobian.is_linear or not pseudo_steps:
            return self._plain(guess)
        # A Newton step that gains next to nothing foretells many more; pseudo-time is then the cheaper way.
        ways: list[Callable[[Array], Solution]] = [partial(self.newton.iterate, self.equations)]
        ways += [self._by_own_iteration] * (self.own_iteration is not None)
        ways += [self._while_contracting] * (pseudo_steps > PATIENCE)
        in_pseudo_time = len(ways)
        ways += [partial(self._in_pseudo_time, steps=pseudo_steps)]
        ways += [self._patiently, self._undamped] * (pseudo_steps > PATIENCE)
        failures: list[SolveError] = []
        for way in ways:
            try:
                return way(guess)
            except SolveError as failure:
                self.jacobian.counters.counts["rescued_solves"] += not failures
                failures.append(failure)
        if pseudo_steps > PATIENCE and self._is_singular_at(guess):
            return self._from_elsewhere(guess, pseudo_steps, failures[0])
        raise SolveError(f"{failures[0]}, and {failures[in_pseudo_time]}")

    def _plain(self, guess: Array) -> Solution:
        try:
            return self._patiently(guess)
        except SingularError as error:
            raise SingularError(f"{error}; is a boundary condition or a null space missing?") from error

    def _patiently(self, guess: Array) -> Solution:
        return self.newton.iterate(self.equations, guess, patient=True)

    def _by_own_iteration(self, guess: Array) -> Solution:
        assert self.own_iteration is not None
        return self._patiently(self.own_iteration(self.equations.values(guess)))

    def _while_contracting(self, state: Array) -> Solution:
        """Whole steps, as long as each is much shorter than the last.

        A good step may raise the residual: it stretches a beam that it should only turn, and the next step mends that.
        """
        lengths, scales = [np.inf], None
        while lengths[-1] > CLOSE:
            self.jacobian.update(self.equations.values(state))
            sizes = self.layout.part_sizes(state)
            change = self.jacobian.solve(self.equations.residual(state), ROUGH, least=sizes)
            state = state - change
            if scales is None:
                scales = self.jacobian.units.scales(np.maximum(sizes, self.layout.part_sizes(state)))
            lengths.append(float((self.layout.part_sizes(change) / (scales + 1e-300)).max()))
            if not lengths[-1] < CONTRACTION * lengths[-2]:
                raise SolveError("whole Newton steps do not shorten")
        return self.newton.iterate(self.equations, state)

    def _undamped(self, state: Array) -> Solution:
        """Firedrake's default. Whole steps may cross a ridge in the residual at which a line search stops."""
        for _ in range(UNDAMPED_STEPS):
            self.jacobian.update(self.equations.values(state))
            change = self.jacobian.solve(self.equations.residual(state), FINE)
            state = state - change
            if norm(self.comm, change) < NEAR * norm(self.comm, state):
                break
        return self._patiently(state)

    def _is_singular_at(self, state: Array) -> bool:
        try:
            self.jacobian.update(self.equations.values(state))
            self.jacobian.solve(self.equations.residual(state), ROUGH)
        except SolveError:
            return True
        return bool(self.jacobian.null) and not self.jacobian.null.is_declared

    def _from_elsewhere(self, guess: Array, pseudo_steps: int, first_failure: SolveError) -> Solution:
        """Leave a guess at which the Jacobian is singular, by as much as changes the residual by its own size."""
        shape = np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, len(guess))
        shape[self.jacobian.fixed] = 0.0
        residual = self.equations.residual(guess)
        for amplitude in AMPLITUDES:
            state = guess + amplitude * shape
            if norm(self.comm, self.equations.residual(state) - residual) >= norm(self.comm, residual):
                break
        for way in (partial(self._in_pseudo_time, steps=pseudo_steps), self._patiently, self._undamped):
            try:
                return way(state)
            except SolveError:
                continue
        hint = "; is a boundary condition or a null space missing?" if self._is_singular_at(state) else ""
        raise SolveError(f"at the first guess {first_failure}, and no solution was found from states near it{hint}")

    def _in_pseudo_time(self, state: Array, steps: int) -> Solution:
        """Implicit Euler steps in a local pseudo-time, lengthened as the residual falls, until Newton can finish."""
        residual = self.equations.residual(state)
        inertia = self._inertia(state, residual)
        courant, handover = (FIRST_COURANT, HANDOVER) if steps > PATIENCE else (WARM_COURANT, WARM_HANDOVER)
        dampings = DAMPINGS[:1] if steps > PATIENCE else DAMPINGS
        size, first, least, last_gain = 1.0, 1.0, 1.0, 0
        for taken in range(steps):
            if size < GAIN * least:
                least, last_gain = size, taken
            if taken - last_gain > PATIENCE:
                raise SolveError(f"pseudo-transient continuation stalled after {taken} steps")
            try:
                trial, trial_residual, growth, damping = self._euler_step(state, residual, inertia / courant, dampings)
            except SolveError:
                growth = np.inf
            if not growth < TOO_MUCH:
                courant /= CUT
                continue
            state, residual, size = trial, trial_residual, size * growth
            if damping == 1 and growth < SLOW_GROWTH:
                courant *= float(np.clip(SPEED_UP / (growth + 1e-300), 1, MOST_SPEED_UP))
            courant *= min(1.0, 2 * damping)
            if courant > STEADY_COURANT or size < handover * first:
                try:
                    return self.newton.iterate(self.equations, state)
                except SolveError:
                    first, courant = size, min(courant, RETRY_COURANT)
        raise SolveError(f"pseudo-transient continuation did not converge in {steps} steps")

    def _euler_step(
        self, state: Array, residual: Array, shift: Array, dampings: tuple[float, ...]
    ) -> tuple[Array, Array, float, float]:
        """The new state, its residual, the factor by which that has grown, and the share of the step that was taken."""
        self.jacobian.update(self.equations.values(state), shift)
        sizes, units = self.layout.part_sizes(state), self.jacobian.units
        change = self.jacobian.solve(residual, ROUGH, least=sizes)
        weights = units.row_weights(units.scales(np.maximum(sizes, self.layout.part_sizes(state - change))), residual)
        for damping in dampings:
            trial_residual = self.equations.residual(trial := state - damping * change)
            before, after = norm(self.comm, weights[:, None] * np.column_stack([residual, trial_residual]))
            if after < DAMP_FROM * before:
                break
        return trial, trial_residual, float(after / before), damping

    def _inertia(self, state: Array, residual: Array) -> Array:
        """A diagonal as large as the Jacobian's rows and of its sign: a unit Courant number, in any units."""
        self.jacobian.update(self.equations.values(state))
        layout, units, diagonal = self.layout, self.jacobian.units, self.jacobian.matrix.diagonal()
        diagonal[self.jacobian.fixed] = 0.0
        if not anywhere(self.comm, np.delete(units.magnitudes, self.jacobian.fixed, axis=0).any()):
            return np.full(len(state), largest(self.comm, residual) / (largest(self.comm, state) or 1.0))
        rows, signs = np.zeros(len(state)), np.zeros(len(state))
        for first, space, at in zip(layout.first_parts[:-1], layout.fields, layout.slices, strict=True):
            own = units.magnitudes[at, first : first + space.block_size].sum(axis=1)
            rows[at] = np.repeat(own.reshape(-1, space.block_size).max(axis=1), space.block_size)
            # Multiplier fields have no diagonal, and get no time derivative.
            signs[at] = np.sign(total(self.comm, diagonal[at].sum()))
        return signs * np.maximum(rows, LEAST_INERTIA * units.typical(rows)[layout.parts])
