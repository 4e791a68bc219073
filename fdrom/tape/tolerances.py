"""The sizes of the loops that are read from a tape, and how closely a problem must agree with its tape."""

from dataclasses import dataclass

from fdrom.base.rounding import HALF_PRECISION


@dataclass(frozen=True)
class LoopSizes:
    least_passes: int = 3  # two like solves are as often two load cases as a loop
    most_cases: int = 24  # like solves stay equations; more repay a common basis, as scenarios
    longest_pass: int = 32  # solves in one time step; the search for a period takes time in proportion
    nesting: int = 2  # sums within sums that tell one stage of a step from another; more would reach the first step
    lags: int = 8  # a multistep method reads no further back; a result from before that is carried along
    control_lags: int = 2  # an integral may read the controls of so many earlier steps, as a second difference does
    most_terms: int = 64  # equations that differ, integrals, or changing terms of a sum; each must be compiled
    most_idle: float = 10.0  # solves of ours for each on the tape; past that, a replay is as fast


@dataclass(frozen=True)
class Agreement:
    move: float = 0.01  # to the second point, as a share of each function: near, so that the forms stay finite
    iterative_error: float = 1e-3  # what an iterative solver on the tape may leave, with PETSc's default tolerance
    condition: float = 100.0  # the state's error, over the relative residual at which the tape's solver stops
    growth: float = 10.0  # of a solver's error, over a trajectory

    def direct_error(self, snes_rtol: float = 0.0) -> float:
        """What Newton's method with LU may leave. By default, Firedrake's stops at about half of the digits."""
        return min(self.condition * max(snes_rtol, HALF_PRECISION), self.iterative_error)


LOOPS = LoopSizes()
AGREEMENT = Agreement()
