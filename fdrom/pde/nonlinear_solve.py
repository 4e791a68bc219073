"""The nonlinear solve: Newton's method, and the ways to come near a solution where that fails."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, SingularError, SolveError, norm
from fdrom.pde import pseudo_time
from fdrom.pde.inverse import LINEAR
from fdrom.pde.newton import NEWTON, Equations, Newton, full_steps

Solution = tuple[Array, float]
Way = Callable[[Array], Solution]
MISSING = "; is a boundary condition or a null space missing?"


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
        is_far = pseudo_steps > pseudo_time.PSEUDO_TIME.patience
        in_pseudo_time = partial(self._in_pseudo_time, steps=pseudo_steps, is_far=is_far)
        # A Newton step that gains next to nothing foretells many more; a rescue is then the cheaper way.
        ways: list[Way] = [partial(self.newton.iterate, self.equations)]
        if self.own_iteration is not None:
            ways.append(self._by_own_iteration)
        if is_far:
            ways += [partial(self._undamped, patience=NEWTON.watchdog), in_pseudo_time, self._patiently, self._undamped]
        else:
            ways.append(in_pseudo_time)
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

    def _finish(self, guess: Array, state: Array, patient: bool) -> Solution:
        """Steps without a line search may run so far that the load is lost in the round-off of the other terms."""
        solution, error = self.newton.iterate(self.equations, state, patient)
        after = self.layout.part_sizes(self.equations.residual(solution))
        before = self.layout.part_sizes(self.equations.residual(guess))
        if not (after < LINEAR.contraction * before).any():
            raise SolveError("the state grows without bound")
        return solution, error

    def _newton_step(self, residual: Array, state: Array) -> Array:
        return self.jacobian.solve(residual, LINEAR.worst_residual, least=self.layout.part_sizes(state))

    def _undamped(self, guess: Array, patience: int = NEWTON.steps) -> Solution:
        """Full steps, as in Firedrake's default solver, unless `patience` in a row fail to be the shortest yet.

        A good step may raise the residual, as where it stretches what it should only turn, and the next mends that.
        """
        shortest = None
        misses = 0
        for state, change in islice(full_steps(self.jacobian, self.equations, guess, self._newton_step), NEWTON.steps):
            scales = self.jacobian.scales_across(state + change, state)
            length = self.layout.relative_size(change, scales)
            if length <= NEWTON.handover:
                break
            if shortest is None or length < NEWTON.crawling * self.layout.relative_size(shortest, scales):
                shortest = change
                misses = 0
            elif (misses := misses + 1) == patience:
                raise SolveError("full Newton steps do not shorten")
        return self._finish(guess, state, patient=True)

    def _in_pseudo_time(self, guess: Array, steps: int, is_far: bool) -> Solution:
        approaches = pseudo_time.approaches(self.jacobian, self.equations, guess, steps, is_far)
        while True:
            state = next(approaches)
            with suppress(SolveError):
                return self._finish(guess, state, patient=False)

    def _is_singular_at(self, state: Array) -> bool:
        try:
            self.jacobian.update(self.equations.values(state))
            self.jacobian.solve(self.equations.residual(state), LINEAR.rough)
        except SolveError:
            return True
        return bool(self.jacobian.null) and not self.jacobian.null.is_declared

    def _from_elsewhere(self, guess: Array, in_pseudo_time: Way, first_failure: SolveError) -> Solution:
        """Leave a guess at which the Jacobian is singular, by as much as changes the residual by its own size."""
        shape = 0.5 + np.random.default_rng(self.comm.rank).random(len(guess))
        shape[self.jacobian.fixed] = 0.0
        residual = self.equations.residual(guess)
        digits = sys.float_info.dig  # the units are unknown, so try all that can be added to one
        for amplitude in np.logspace(-digits, digits, 2 * digits + 1):
            state = guess + amplitude * shape
            if norm(self.comm, self.equations.residual(state) - residual) >= norm(self.comm, residual):
                break
        for way in (in_pseudo_time, self._patiently, self._undamped):
            with suppress(SolveError):
                return way(state)
        hint = MISSING if self._is_singular_at(state) else ""
        raise SolveError(f"at the first guess {first_failure}, and no solution was found from states near it{hint}")
