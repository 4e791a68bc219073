"""All that a model knows of elements."""

from fdrom.elements import shares, sums
from fdrom.elements.patch import Patch


class Sums(Patch):
    """A patch that offers its weighted sums, and each cell's share of them. Another kind of PDE brings its own."""

    residual = sums.residual
    residual_of = sums.residual_of
    residual_derivative = sums.residual_derivative
    integrals = sums.integrals
    gradients = sums.gradients
    hessian_products = sums.hessian_products
    curvature = sums.curvature

    residual_shares = shares.residual
    residual_derivative_shares = shares.residual_derivative
    integral_shares = shares.integrals
    gradient_shares = shares.gradients
    curvature_shares = shares.curvature
    volume_shares = shares.volumes
