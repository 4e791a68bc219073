"""The reduced Jacobians of many scenarios, as mixtures of a few that are projected on the whole mesh.

A small sample of cells gives each scenario's mixture. Its error only slows Newton's method down, as the residuals
are exact.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Move
from fdrom.assembly.patch import Values
from fdrom.base import Array, total
from fdrom.base.rounding import TINY
from fdrom.pde.system import System
from fdrom.reduction.basis import Basis


@dataclass(frozen=True)
class Mixing:
    cells: int = 100  # of each set of cells or facets that a term has, which gives far more numbers than anchors
    vectors: int = 12  # of each state, between which the sample sums; smooth and rough ones weigh the cells differently
    error: float = 0.02  # relative; a Jacobian that is farther from all mixtures becomes an anchor
    anchors: int = 32  # at most, as each costs about a third of a solve


MIXING = Mixing()


def sample_of(system: System) -> Assembler:
    """Cells at even intervals, from each region."""
    cells = system.forms.cells
    weights = np.zeros(cells.size)
    for region in system.forms.regions:
        stride = max(1, system.comm.allreduce(len(region)) // MIXING.cells)
        weights[region.cells(cells)[::stride]] = 1.0
    return system.patch.weighted(weights[: cells.owned])


def _evenly_spaced(vectors: Array) -> Array:
    return vectors[:, :: max(1, math.ceil(vectors.shape[1] / MIXING.vectors))]


class MixedJacobians:
    """For one basis. Without a `sample`, each is projected."""

    def __init__(self, system: System, basis: Basis, sample: Assembler | None) -> None:
        self.system = system
        self.basis = basis
        self.sample = sample
        self._anchors = np.zeros((0, basis.size, basis.size))
        self._marks: list[Array] = []
        self._factors: Array | None = None
        if sample is not None:
            few = Basis.of(list(map(_evenly_spaced, basis.blocks))).with_rows(sample.restrict_state)
            moves = dict(zip(sample.states, map(Move, few.blocks, few.places), strict=True))
            self._batches = sample.batches(moves, moves, few.size, few.size)

    @property
    def is_full(self) -> bool:
        return len(self._anchors) >= MIXING.anchors

    def __call__(self, instants: list[Values]) -> Array:
        """As (instant, row, column)."""
        if self.sample is None or not self.basis.size:
            return np.array([self.projected(values) for values in instants])
        marks = self._marks_of(self.sample, instants)
        while True:
            known = np.reshape(self._marks, (len(self._marks), marks.shape[1]))
            shares = self.system.comm.bcast(np.linalg.lstsq(known.T, marks.T)[0].T)
            errors = np.linalg.norm(marks - shares @ known, axis=1) / (np.linalg.norm(marks, axis=1) + TINY)
            worst, error = self.system.comm.bcast((int(errors.argmax()), errors.max()))
            if self.is_full or error <= MIXING.error:
                return np.tensordot(shares, self._anchors, 1)
            self._marks.append(marks[worst])
            self._anchors = np.concatenate([self._anchors, self.projected(instants[worst])[None]])

    def projected(self, values: Values) -> Array:
        system = self.system
        with system.counters.doing("basis"):
            return total(system.comm, self.basis.projected(partial(system.jacobian_blocks, values), self.basis))

    def _marks_of(self, sample: Assembler, instants: list[Values]) -> Array:
        """The sample's sums, with rows and columns of like size, so that no equation's units decide."""
        restricted = [sample.restrict_all(values) for values in instants]
        together = {terminal: np.array([own[terminal] for own in restricted]) for terminal in restricted[0]}
        marks = np.nan_to_num(total(self.system.comm, self._batches.jacobian(together)), posinf=0.0, neginf=0.0)
        if self._factors is None:
            sizes = np.abs(marks).mean(axis=0) + TINY
            roots = np.sqrt(sizes.max(axis=1))
            self._factors = 1 / np.outer(roots, (sizes / roots[:, None]).max(axis=0))
        return (marks * self._factors).reshape(len(marks), -1)
