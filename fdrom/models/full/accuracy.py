"""How accurately the full model solves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Precision:
    """All are relative."""

    tight: float = 1e-10  # the error of a state or an adjoint that counts as exact
    margin: float = 1e-4  # solves are this much finer than the gradient that a step leaves,
    loosest_state: float = 1e-7  # but a state is never rougher than this,
    loosest_adjoint: float = 1e-6  # nor an adjoint than this
    adjoint_margin: float = 1e-3  # the last adjoint is this much finer than the optimality tolerance,
    last_adjoint: tuple[float, float] = (1e-12, 1e-8)  # within these
    tangent: float = 1e-4  # tangents enter only the Hessian and the metric
    whitened_tangent: float = 1e-3  # and along whitened steps, none is the small difference of others
    product: float = 1e-6  # the solves in a product with the Hessian
    difference: float = 1e-6  # the step of differenced Hessians, in units of a natural step

    def after_a_step(self, moved: float, resolution: float, finest: float) -> tuple[float, float]:
        """The tolerances of the state and the adjoints, after a step that has `moved` this share of the state.

        What a step leaves of the gradient goes with the square of its length. `resolution` is a natural step's share
        of the state, and `finest` the most that is asked of an adjoint.
        """
        left = self.margin * (moved / resolution) ** 2
        state = min(max(left * resolution, self.tight / 2), self.loosest_state)
        return state, min(max(left, finest), self.loosest_adjoint)


PRECISION = Precision()
