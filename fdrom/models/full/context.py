"""What the solved points of one run share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, norm, total
from fdrom.base.trajectory_store import Track
from fdrom.models.full.solution import ForwardSolve
from fdrom.models.full.tangents import WarmStart
from fdrom.models.full.watched_rows import Watchlist
from fdrom.pde.trajectory import Trajectory


class Anchor(NamedTuple):
    """The latest solve that has adjoints. The next one starts from it, and is corrected by them."""

    solve: ForwardSolve
    adjoints: Track


@dataclass(frozen=True)
class AdjointGuess:
    """A field of the last adjoints that was a multiple of the state's field is taken to be that multiple again.

    So it is for a compliance, and for the pressure where the objective is a dissipation. With multigrid, that
    halves the iterations of a cantilever's whole run.
    """

    parallel: float = 0.999  # the squared cosine between the two

    def __call__(self, anchor: Anchor, solve: ForwardSolve, n: int) -> Array:
        step = solve.system.step
        if not step.is_linear:
            return anchor.adjoints[n]
        guess = anchor.adjoints[n].copy()
        states = step.homogeneous(np.column_stack([anchor.solve.states[n], solve.states[n]]))
        for rows, own in zip(step.by_field(states), step.by_field(guess), strict=True):
            before, now = rows.T
            shared = total(step.comm, before @ own)
            size = total(step.comm, before @ before)
            is_multiple = shared**2 > self.parallel * size * norm(step.comm, own) ** 2
            own[:, is_multiple] = np.outer(now, shared[is_multiple] / size)
        return guess


class Context:
    """`scales` divide the outputs. With `every_gradient`, a constraint at every step has one in all its rows."""

    def __init__(self, system: Trajectory, every_gradient: bool) -> None:
        self.scales = np.ones(system.time_integrals.size)
        self.anchor: Anchor | None = None
        self.watchlist = Watchlist(system, every_gradient)
        self.warm_start = WarmStart()
        self.gradients: Array | None = None  # of the latest point that has any

    @property
    def adjoints(self) -> Track | None:
        return None if self.anchor is None else self.anchor.adjoints
