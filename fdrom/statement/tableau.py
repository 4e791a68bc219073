"""A Butcher tableau, in the unknowns that fdrom solves for.

They are values of the state wherever the tableau allows that. Boundary data then read no previous value, and the last
unknown is often the new state itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdrom.base import Array, InputError
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF


@dataclass(frozen=True)
class Tableau:
    """With the increments Z = unknowns − old state, a stage has the value old + `values` Z and the rate `rates` Z / dt.

    The new state is old + `update` Z. The stages lie at the shares `times` of a step, and the unknowns meet the
    boundary data at `boundary_times`. If the unknowns `are_rates`, Z is dt times them, and they meet the data's rate.
    """

    values: Array
    rates: Array
    update: Array
    times: Array
    boundary_times: Array
    are_rates: bool

    @classmethod
    def of(cls, scheme: Any) -> "Tableau":
        if type(scheme).__module__.endswith("imex_tableaux") or hasattr(scheme, "A_hat"):
            raise InputError("an IMEX tableau needs two forms, and is not supported as a `scheme`")
        try:
            matrix, weights, times = (np.array(own, dtype=float) for own in (scheme.A, scheme.b, scheme.c))
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"`scheme` must be a Runge-Kutta tableau, such as irksome.RadauIIA(2), not {scheme!r}"
            ) from error
        to_unknowns = matrix
        boundary_times = times
        if not np.triu(matrix).any():  # each explicit stage gives the value of the next
            to_unknowns = np.vstack([matrix[1:], weights])
            boundary_times = np.r_[times[1:], 1.0]
        are_rates = bool(np.linalg.cond(to_unknowns) > 1 / HALF_PRECISION)
        if are_rates:
            to_unknowns = np.eye(len(times))
            boundary_times = times
        rates = np.linalg.inv(to_unknowns)
        return cls(
            _cleaned(matrix @ rates), _cleaned(rates), _cleaned(weights @ rates), times, boundary_times, are_rates
        )

    @property
    def count(self) -> int:
        return len(self.times)

    @property
    def is_sequential(self) -> bool:
        """Whether no stage reads a later unknown."""
        return not (np.triu(self.values, 1).any() or np.triu(self.rates, 1).any())

    @property
    def ends_with_the_state(self) -> bool:
        return not self.are_rates and np.array_equal(self.update, np.eye(self.count)[-1])


def _cleaned(numbers: Array) -> Array:
    """Round-off would couple stages that are independent."""
    whole = numbers.round()
    return np.where(np.abs(numbers - whole) <= ROUND_OFF * np.abs(numbers).max(), whole, numbers)
