"""How the states of a forward solve change with the controls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, total
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF, TINY
from fdrom.base.trajectory_store import Track
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.solution import ForwardSolve
from fdrom.pde.instant import Instant


@dataclass(frozen=True)
class Keeping:
    columns: int = 16  # so many tangents are stored for all instants; a sweep for that many costs little more than one


KEEPING = Keeping()


@dataclass
class WarmStart:
    """What the sensitivities at one point hand on to the next.

    `whitened` are steps along which a relative tolerance is meaningful, as columns, and their inverse.
    """

    sensitivities: Track | None = None
    whitened: tuple[Array, Array] | None = None


class KeptTangents(NamedTuple):
    """The `changes` of state at each instant for columns of `steps`, and their inner products."""

    steps: Array
    changes: Track
    gram: Array


class Tangents:
    """`kept` are those that `keep` has stored, and serve every step in their span."""

    def __init__(self, solve: ForwardSolve, warm_start: WarmStart) -> None:
        self.solve = solve
        self.system = solve.system
        self.warm_start = warm_start
        self.kept: KeptTangents | None = None
        self._has_sensitivities = False

    @property
    def stores_sensitivities(self) -> bool:
        """Whether the tangents of all controls are kept. A sweep for independent instants must factorize for each."""
        return self.system.count == 1 or self.system.are_independent

    @cached_property
    def sensitivities(self) -> Track:
        """∂u/∂x at each instant, for few controls."""
        solve = self.solve
        earlier = self.warm_start.sensitivities
        whitened = self.warm_start.whitened

        def mixture(forcing: Array) -> tuple[Array, Array]:
            return whitened or _orthogonalized(total(self.system.comm, forcing.T @ forcing))

        tolerance = PRECISION.rough if whitened else PRECISION.tangent
        guide = None if earlier is None else earlier.__getitem__
        found = Track(self.system.store)
        for n, change in self.system.tangents(solve.x, solve.instant, np.eye(len(solve.x)), tolerance, guide, mixture):
            found[n] = change
        self.warm_start.sensitivities = found
        self._has_sensitivities = True
        return found

    def changes(self, steps: Array, tolerance: float = PRECISION.tangent) -> Iterator[tuple[int, Array]]:
        """Of the states at each instant, for columns of steps. Stored tangents serve if they span those."""
        known = self._known(steps) if tolerance >= PRECISION.tangent else None
        if known is None:
            return self.system.tangents(self.solve.x, self.solve.instant, steps, tolerance)
        track, shares = known
        return ((n, track[n] @ shares) for n in self.system.keys)

    def track(self, steps: Array, tolerance: float = PRECISION.tangent) -> Track:
        """All `changes` at once."""
        track = Track(self.system.store)
        for n, change in self.changes(steps, tolerance):
            track[n] = change
        return track

    def _known(self, steps: Array) -> tuple[Track, Array] | None:
        """Stored tangents, and the shares of them that make up the steps."""
        if self._has_sensitivities:
            return self.sensitivities, steps
        if self.kept is None or self.system.controls.spread:  # a fit on one rank's entries would be its own
            return None
        known = self.kept.steps
        lengths = np.linalg.norm(known, axis=0) + TINY
        shares = np.linalg.lstsq(known / lengths, steps)[0]
        shares *= np.abs(shares) > ROUND_OFF * np.abs(shares).max(axis=0)
        shares /= lengths[:, None]
        is_in_span = (np.abs(known @ shares - steps) <= HALF_PRECISION * (np.abs(known) @ np.abs(shares))).all()
        return (self.kept.changes, shares) if is_in_span else None

    def sweep(self, steps: Array, tolerance: float = PRECISION.tangent) -> Iterator[tuple[Instant, Array, Values]]:
        """Each instant, the change of its owned states for columns of steps, and that of all its values."""
        recent: dict[int, Array] = {}
        for n, change in self.changes(steps, tolerance):
            recent[n] = change
            if n > 0:
                yield self.solve.instant(n), change, self.system.directions(steps, recent, n)
                read = self.system.numbering.read_by(n + 1)
                recent = {key: recent[key] for key in read if key in recent}

    def keep(self, steps: Array) -> KeptTangents:
        changes = self.track(steps)
        self.kept = KeptTangents(steps, changes, self.solve.gram((n, changes[n]) for n in self.system.numbers))
        return self.kept

    def gram(self, steps: Array | None = None) -> Array:
        """The inner products of the changes of state, for columns of steps or for each control."""
        if steps is None and self.stores_sensitivities:
            return self.solve.gram((n, self.sensitivities[n]) for n in self.system.numbers)
        steps = np.eye(len(self.solve.x)) if steps is None else steps
        if self.kept is None and steps.shape[1] <= KEEPING.columns:
            return self.keep(steps).gram
        return self.solve.gram(self.changes(steps))


def _orthogonalized(gram: Array) -> tuple[Array, Array]:
    """Combinations of nearly dependent right-hand sides that are orthogonal, and the way back from them."""
    is_used = np.diag(gram) > 0
    sizes = np.sqrt(np.where(is_used, np.diag(gram), 1.0))
    vectors = np.linalg.eigh(np.nan_to_num(gram / np.outer(sizes, sizes)))[1]
    return vectors / sizes[:, None], vectors.T * sizes * is_used
