"""The `Assembler`, through which a model asks for sums over a weighted set of cells."""

from fdrom.assembly import assemble, hessians, per_cell
from fdrom.assembly.batches import Batches, Moves
from fdrom.assembly.patch import Patch
from fdrom.base import Array
from fdrom.statement.spaces import Terminal


class Assembler(Patch):
    """A patch that offers its weighted sums, and each cell's share of them. Another kind of PDE brings its own."""

    residual = assemble.residual
    residual_of = assemble.residual_of
    residual_derivative = assemble.residual_derivative
    integrals = assemble.integrals
    gradients = assemble.gradients
    hessian_products = hessians.products
    curvature = hessians.curvature

    def reads(self, factors: Array, variable: Terminal) -> bool:
        """Whether the integrals with a factor depend on a variable."""
        return any(self.forms.kernels(term, variable) for term in self.forms.functionals if factors[term.index])

    def batches(self, unknown: Moves, moves: Moves, width: int, unknowns: int) -> Batches:
        return Batches(self, unknown, moves, width, unknowns)

    residual_shares = per_cell.residual
    residual_derivative_shares = per_cell.residual_derivative
    integral_shares = per_cell.integrals
    gradient_shares = per_cell.gradients
    curvature_shares = per_cell.curvature
    volume_shares = per_cell.volumes
