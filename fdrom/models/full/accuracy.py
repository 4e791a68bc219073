"""How accurately the full model solves."""

from dataclasses import dataclass

from fdrom.base.rounding import ROUND_OFF


@dataclass(frozen=True)
class Precision:
    """All are relative."""

    tight: float = 1e-10  # the error of a state or an adjoint that counts as exact
    gradient: float = 1e-9  # what that leaves in a gradient, beside the terms that cancel in it
    margin: float = 1e-4  # solves are this much finer than the gradient that a step leaves,
    loosest: float = 1e-7  # but never rougher than this
    tangent: float = 1e-4  # tangents enter only the Hessian and the metric
    rough: float = 1e-3  # a first guess; or a tangent along a whitened step, which is no small difference of others
    difference: float = 1e-6  # the step of differenced Hessians in units of a natural step, and so their error

    @property
    def product(self) -> float:
        """The solves in a product with the Hessian need be no better than its differences."""
        return self.difference

    def finest(self, optimality_tolerance: float) -> float:
        """The most that is asked of an adjoint."""
        return min(max(self.margin * optimality_tolerance, ROUND_OFF), self.gradient)

    def after_a_step(self, moved: float, resolution: float, finest: float) -> tuple[float, float]:
        """The tolerances of the state and the adjoints, after a step that has `moved` this share of the state.

        What a step leaves of the gradient goes with the square of its length. `resolution` is a natural step's share
        of the state.
        """
        left = self.margin * (moved / resolution) ** 2
        state = min(max(left * resolution, self.tight / 2), self.loosest)
        return state, min(max(left, finest), self.loosest)


PRECISION = Precision()
