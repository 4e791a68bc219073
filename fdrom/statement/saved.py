"""Copies of coefficients' values: to put back later, or in another coefficient."""

from collections.abc import Iterable

import numpy as np

from fdrom.statement.spaces import Terminal


def copy_values(source: Terminal, target: Terminal) -> None:
    """A source of one field serves all, as a tape may keep a number for the fields that it was assigned to."""
    fields = source.subfunctions
    for number, part in enumerate(target.subfunctions):
        part.dat.data_wo[...] = fields[min(number, len(fields) - 1)].dat.data_ro


def have_other_values(one: Terminal, other: Terminal) -> bool:
    """On this rank."""
    pairs = zip(one.subfunctions, other.subfunctions, strict=True)
    return not all(np.array_equal(a.dat.data_ro, b.dat.data_ro) for a, b in pairs)


class Saved:
    """The present values of some functions and constants."""

    def __init__(self, variables: Iterable[Terminal]) -> None:
        self._copies = [(part.dat, part.dat.data_ro.copy()) for variable in variables for part in variable.subfunctions]

    def differs(self) -> bool:
        return not all(np.array_equal(data.data_ro, values, equal_nan=True) for data, values in self._copies)

    def restore(self) -> None:
        for data, values in self._copies:
            data.data_wo[...] = values
