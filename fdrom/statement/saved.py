"""Copies of coefficients' values, to put back later."""

from collections.abc import Iterable

import numpy as np

from fdrom.statement.spaces import Terminal


class Saved:
    """The present values of some functions and constants."""

    def __init__(self, variables: Iterable[Terminal]) -> None:
        self._copies = [(part.dat, part.dat.data_ro.copy()) for variable in variables for part in variable.subfunctions]

    def differs(self) -> bool:
        return not all(np.array_equal(data.data_ro, values, equal_nan=True) for data, values in self._copies)

    def restore(self) -> None:
        for data, values in self._copies:
            data.data_wo[...] = values
