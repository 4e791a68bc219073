"""What is kept of the chains: every output, sums for the controls' moments, and as many whole draws as fit."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from fdrom.base import Array
from fdrom.base.members import Members

MOST_KEPT = 2**24  # numbers in whole draws, which is 128 MB
BY_CONTROL = ("changes", "sums", "squares", "kept")


@dataclass(frozen=True)
class Record:
    """Each array has a row for each chain, and `add` fills it in place. Controls are changes from one centre.

    `changes` are the latest, and `kept` has one draw in `stride`. `series` has the numbers of every draw.
    """

    chains: Array
    changes: Array
    sums: Array
    squares: Array
    kept: Array
    series: Array

    @classmethod
    def empty(cls, changes: Array, draws: int, numbers: int) -> Self:
        """For chains that start at these rows."""
        chains, size = changes.shape
        stride = min(math.ceil(draws * changes.size / MOST_KEPT), draws)
        kept = np.zeros((chains, draws // stride, size))
        zeros = np.zeros(changes.shape)
        return cls(np.arange(chains), changes.copy(), zeros, zeros.copy(), kept, np.zeros((chains, draws, numbers)))

    @property
    def draws(self) -> int:
        return self.series.shape[1]

    @property
    def stride(self) -> int:
        return self.draws // self.kept.shape[1]

    def add(self, number: int, changes: Array, numbers: Array) -> None:
        self.changes[:] = changes
        self.sums[:] += changes
        self.squares[:] += changes**2
        self.series[:, number] = numbers
        place, rest = divmod(number + 1, self.stride)
        if not rest and place <= self.kept.shape[1]:
            self.kept[:, place - 1] = changes

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def of_chains(self, chosen: Array | range) -> Self:
        return replace(self, **{name: array[chosen] for name, array in self.arrays().items()})

    def of_controls(self, order: Array) -> Self:
        return replace(self, **{name: getattr(self, name)[..., order] for name in BY_CONTROL})

    def merged(self, members: Members) -> Self:
        """With the chains of all members."""
        if members.size == 1:
            return self
        parts = list(members.merged([self.arrays()]))
        whole = replace(self, **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return whole.of_chains(np.argsort(whole.chains))

    def moments(self) -> tuple[Array, Array]:
        """The mean change and the deviation of each control."""
        count = len(self.chains) * self.draws
        mean = self.sums.sum(axis=0) / count
        return mean, np.sqrt(np.maximum(self.squares.sum(axis=0) - count * mean**2, 0.0) / (count - 1))
