"""The nonlinear solve: Newton's method, and the ways to come near a solution where that fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SingularError, SolveError, anywhere, largest, norm, total
from fdrom.pde.newton import NEWTON, Equations, Newton, full_steps

Solution = tuple[Array, float]
MISSING = "; is a boundary condition or a null space missing?"


@dataclass(frozen=True)
class Rescues:
    contraction: float = 0.75  # full steps go on while each is at most this share of the last,
    contracted: float = 1e-2  # until one is this short beside the state, and a line search can finish
    undamped_steps: int = 50  # as in Firedrake's default solver, so that whatever it solves is solved
    undamped_end: float = 1e-4  # a relative step from which Newton's method converges
    decades: int = 15  # a singular guess is left by amplitudes from 10⁻¹⁵ to 10¹⁵, as the units are unknown


@dataclass(frozen=True)
class PseudoTime:
    """The step's length is a Courant number. *Growth* is the factor by which a step changes the residual."""

    first_courant: float = 10.0  # short enough to follow a transient from a far guess
    retry_courant: float = 1e6  # the most after Newton's method has failed, so that the steps differ from its own
    steady_courant: float = 1e8  # beyond this the inertia is negligible, and Newton's method takes over,
    handover: float = 1e-3  # as it does at this share of the residual at its last try
    slow_growth: float = 1.2  # a transient may raise the residual a little, so steps lengthen up to this growth,
    speed_up: float = 3.0  # by this over the growth,
    most_speed_up: float = 10.0  # but no more, as one good step says little about a far longer one
    rejected_growth: float = 3.0  # from this growth a step is repeated,
    cut: float = 5.0  # so many times shorter
    dampings: tuple[float, ...] = (1.0,)  # shares of a step that are tried, which cost a residual and no solve,
    damped_growth: float = 2.0  # until the growth is below this
    patience: int = 25  # steps in which the least residual must fall,
    gain: float = 0.8  # to this share, or the iteration has stalled
    least_inertia: float = 1e-6  # of a typical row, for rows in which the Jacobian vanishes


RESCUES = Rescues()
FROM_AFAR = PseudoTime()
# From a nearby solution there is no long transient: it starts longer, hands over sooner, and damps an overshoot.
FROM_NEARBY = PseudoTime(first_courant=3e3, handover=3e-2, dampings=(1.0, 0.5, 0.25))


class EulerStep(NamedTuple):
    state: Array
    residual: Array
    growth: float
    damping: float


class Globalization:
    """`own_iteration` runs the user's own nonlinear solver, if that is not Newton's method.

    Each rescue only comes near a solution. `Newton.iterate` finishes them all, and alone judges convergence.
    """

    def __init__(self, newton: Newton, equations: Equations, own_iteration: Callable[[Values], Array] | None) -> None:
        self.newton = newton
        self.equations = equations
        self.own_iteration = own_iteration
        self.jacobian = newton.jacobian
        self.layout = newton.layout
        self.comm = newton.comm

    def solve(self, guess: Array, pseudo_steps: int) -> Solution:
        """The solution and its estimated relative error. With many `pseudo_steps`, every way is tried."""
        if not np.isfinite(norm(self.comm, self.equations.residual(guess))):
            raise SolveError("the residual is not finite at the first guess")
        if self.jacobian.is_linear or not pseudo_steps:
            return self._without_rescue(guess)
        is_far = pseudo_steps > FROM_AFAR.patience
        in_pseudo_time = partial(self._in_pseudo_time, steps=pseudo_steps, rule=FROM_AFAR if is_far else FROM_NEARBY)
        # A Newton step that gains next to nothing foretells many more; pseudo-time is then the cheaper way.
        ways: list[Callable[[Array], Solution]] = [partial(self.newton.iterate, self.equations)]
        if self.own_iteration is not None:
            ways.append(self._by_own_iteration)
        ways += (
            [self._while_contracting, in_pseudo_time, self._patiently, self._undamped] if is_far else [in_pseudo_time]
        )
        failures: list[SolveError] = []
        for way in ways:
            try:
                return way(guess)
            except SolveError as failure:
                self.jacobian.counters.counts["rescued_solves"] += not failures
                failures.append(failure)
        if is_far and self._is_singular_at(guess):
            return self._from_elsewhere(guess, in_pseudo_time, failures[0])
        raise SolveError(f"{failures[0]}, and {failures[ways.index(in_pseudo_time)]}")

    def _without_rescue(self, guess: Array) -> Solution:
        try:
            return self._patiently(guess)
        except SingularError as error:
            raise SingularError(f"{error}{MISSING}") from error

    def _patiently(self, guess: Array) -> Solution:
        return self.newton.iterate(self.equations, guess, patient=True)

    def _by_own_iteration(self, guess: Array) -> Solution:
        assert self.own_iteration is not None
        return self._patiently(self.own_iteration(self.equations.values(guess)))

    def _rough_step(self, residual: Array, state: Array) -> Array:
        return self.jacobian.solve(residual, NEWTON.loosest_solve, least=self.layout.part_sizes(state))

    def _accurate_step(self, residual: Array, _: Array) -> Array:
        return self.jacobian.solve(residual, NEWTON.tightest_solve)

    def _while_contracting(self, guess: Array) -> Solution:
        """Full steps, as long as each is much shorter than the last.

        A good step may raise the residual, as where it stretches what it should only turn, and the next mends that.
        """
        last_length = np.inf
        scales = None
        for state, change in full_steps(self.jacobian, self.equations, guess, self._rough_step):
            if scales is None:
                scales = self.jacobian.scales_across(guess, state)
            length = self.layout.relative_size(change, scales)
            if not length < RESCUES.contraction * last_length:
                raise SolveError("whole Newton steps do not shorten")
            if length <= RESCUES.contracted:
                break
            last_length = length
        return self.newton.iterate(self.equations, state)

    def _undamped(self, guess: Array) -> Solution:
        """Firedrake's default. Full steps may cross a ridge in the residual at which a line search stops."""
        steps = full_steps(self.jacobian, self.equations, guess, self._accurate_step)
        for state, change in islice(steps, RESCUES.undamped_steps):
            if norm(self.comm, change) < RESCUES.undamped_end * norm(self.comm, state):
                break
        return self._patiently(state)

    def _is_singular_at(self, state: Array) -> bool:
        try:
            self.jacobian.update(self.equations.values(state))
            self.jacobian.solve(self.equations.residual(state), NEWTON.loosest_solve)
        except SolveError:
            return True
        return bool(self.jacobian.null) and not self.jacobian.null.is_declared

    def _from_elsewhere(
        self, guess: Array, in_pseudo_time: Callable[[Array], Solution], first_failure: SolveError
    ) -> Solution:
        """Leave a guess at which the Jacobian is singular, by as much as changes the residual by its own size."""
        shape = np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, len(guess))
        shape[self.jacobian.fixed] = 0.0
        residual = self.equations.residual(guess)
        for amplitude in 10.0 ** np.arange(-RESCUES.decades, RESCUES.decades + 1):
            state = guess + amplitude * shape
            if norm(self.comm, self.equations.residual(state) - residual) >= norm(self.comm, residual):
                break
        for way in (in_pseudo_time, self._patiently, self._undamped):
            try:
                return way(state)
            except SolveError:
                continue
        hint = MISSING if self._is_singular_at(state) else ""
        raise SolveError(f"at the first guess {first_failure}, and no solution was found from states near it{hint}")

    def _in_pseudo_time(self, state: Array, steps: int, rule: PseudoTime) -> Solution:
        """Implicit Euler steps in a local pseudo-time, lengthened as the residual falls, until Newton can finish."""
        residual = self.equations.residual(state)
        inertia = self._inertia(state, residual, rule)
        courant = rule.first_courant
        size = least_size = size_at_last_try = 1.0  # of the residual, over the first
        last_gain = 0
        for taken in range(steps):
            if size < rule.gain * least_size:
                least_size = size
                last_gain = taken
            if taken - last_gain > rule.patience:
                raise SolveError(f"pseudo-transient continuation stalled after {taken} steps")
            try:
                step = self._euler_step(state, residual, inertia / courant, rule)
            except SolveError:
                step = None
            if step is None or not step.growth < rule.rejected_growth:
                courant /= rule.cut
                continue
            state = step.state
            residual = step.residual
            size *= step.growth
            if step.damping == 1 and step.growth < rule.slow_growth:
                courant *= float(np.clip(rule.speed_up / (step.growth + 1e-300), 1, rule.most_speed_up))
            courant *= min(1.0, 2 * step.damping)
            if courant > rule.steady_courant or size < rule.handover * size_at_last_try:
                try:
                    return self.newton.iterate(self.equations, state)
                except SolveError:
                    size_at_last_try = size
                    courant = min(courant, rule.retry_courant)
        raise SolveError(f"pseudo-transient continuation did not converge in {steps} steps")

    def _euler_step(self, state: Array, residual: Array, shift: Array, rule: PseudoTime) -> EulerStep:
        self.jacobian.update(self.equations.values(state), shift)
        change = self._rough_step(residual, state)
        weights = self.jacobian.equilibration.row_weights(self.jacobian.scales_across(state, state - change), residual)
        for damping in rule.dampings:
            trial = state - damping * change
            trial_residual = self.equations.residual(trial)
            before, after = norm(self.comm, weights[:, None] * np.column_stack([residual, trial_residual]))
            if after < rule.damped_growth * before:
                break
        return EulerStep(trial, trial_residual, float(after / before), damping)

    def _inertia(self, state: Array, residual: Array, rule: PseudoTime) -> Array:
        """A diagonal as large as the Jacobian's rows and of its sign: a unit Courant number, in any units."""
        self.jacobian.update(self.equations.values(state))
        layout = self.layout
        equilibration = self.jacobian.equilibration
        diagonal = self.jacobian.matrix.diagonal()
        diagonal[self.jacobian.fixed] = 0.0
        if not anywhere(self.comm, np.delete(equilibration.magnitudes, self.jacobian.fixed, axis=0).any()):
            return np.full(len(state), largest(self.comm, residual) / (largest(self.comm, state) or 1.0))
        rows = np.zeros(len(state))
        signs = np.zeros(len(state))
        for first, space, at in zip(layout.first_parts[:-1], layout.fields, layout.slices, strict=True):
            own = equilibration.magnitudes[at, first : first + space.block_size].sum(axis=1)
            rows[at] = np.repeat(own.reshape(-1, space.block_size).max(axis=1), space.block_size)
            # Multiplier fields have no diagonal, and get no time derivative.
            signs[at] = np.sign(total(self.comm, diagonal[at].sum()))
        return signs * np.maximum(rows, rule.least_inertia * equilibration.typical(rows)[layout.parts])
