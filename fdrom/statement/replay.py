"""What a problem needs of a program that computes some of its integrals, as pyadjoint's replay of a tape does."""

from typing import Protocol

import ufl

from fdrom.base import Array
from fdrom.statement.spaces import Terminal

ByControl = dict[Terminal, Array]  # ghosted values for each control; of a derivative, this rank's share


class Replay(Protocol):
    """Its *numbers* depend on the controls alone, and each is added to the integral of one of the `forms`.

    `evaluations` counts the runs of the program. All methods raise `SolveError` where it fails.
    """

    forms: list[ufl.Form]
    evaluations: int

    def values(self, controls: ByControl) -> Array: ...

    def gradients(self, controls: ByControl) -> list[ByControl]:
        """One for each number."""

    def hessian_times(self, controls: ByControl, weights: Array, direction: ByControl) -> ByControl:
        """Of the weighted sum of the numbers."""
