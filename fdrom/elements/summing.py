"""All that a model knows of elements."""

from fdrom.base import Array
from fdrom.elements import curvature, shares, sums
from fdrom.elements.batches import Batches, Move
from fdrom.elements.patch import Patch
from fdrom.statement.spaces import Terminal


class Sums(Patch):
    """A patch that offers its weighted sums, and each cell's share of them. Another kind of PDE brings its own."""

    residual = sums.residual
    residual_of = sums.residual_of
    residual_derivative = sums.residual_derivative
    integrals = sums.integrals
    gradients = sums.gradients
    hessian_products = sums.hessian_products
    curvature = curvature.summed

    def reads(self, factors: Array, variable: Terminal) -> bool:
        """Whether the integrals with a factor depend on a variable."""
        return any(self.forms.kernels(term, variable) for term in self.forms.functionals if factors[term.index])

    def batches(self, moves: dict[Terminal, Move], width: int) -> Batches:
        return Batches(self, moves, width)

    residual_shares = shares.residual
    residual_derivative_shares = shares.residual_derivative
    integral_shares = shares.integrals
    gradient_shares = shares.gradients
    curvature_shares = shares.curvature
    volume_shares = shares.volumes
