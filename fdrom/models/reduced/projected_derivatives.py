"""A single instant's derivatives in a reduced basis, from the matrices that the full model has assembled there."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fdrom.base import Array, total
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.point import FullPoint
from fdrom.reduction.basis import Basis
from fdrom.reduction.newton import inverted

SINGULAR = ROUND_OFF  # a reduced Jacobian's least singular value, over its largest


@dataclass(frozen=True)
class Projection:
    """The reduced residual's derivatives by y and by the controls, and the integrals' by y.

    Those by the controls include the change of the boundary data.
    """

    jacobian: Array
    forcing: Array
    gradients: Array

    @classmethod
    def of(cls, point: FullPoint, basis: Basis) -> "Projection":
        empty = cls(np.zeros((0, 0)), np.zeros((0, len(point.x))), np.zeros((len(point.integrals), 0)))
        return empty.extended(point, basis)

    def extended(self, point: FullPoint, basis: Basis) -> "Projection":
        """For a basis that has gained vectors."""
        new = basis.between(len(self.jacobian), basis.size)
        forcing = total(point.comm, point.last.forcing[1].T @ new).T
        gradients = total(point.comm, point.last.state_gradients.T @ new)
        jacobian = extended_jacobian(point, basis, self.jacobian)
        return Projection(jacobian, np.vstack([self.forcing, forcing]), np.hstack([self.gradients, gradients]))

    @cached_property
    def sensitivities(self) -> Array:
        return -inverted(self.jacobian) @ self.forcing

    def derivatives(self, point: FullPoint, driven: int) -> Array:
        """As `Batches.derivatives` has them. The `driven` coordinates follow the controls, and count with those."""
        tested = total(point.comm, point.last_adjoints.T @ point.last.forcing[1])
        by_state = np.vstack([self.jacobian, self.gradients, self.gradients])
        by_controls = np.vstack([self.forcing, point.integral_gradients + tested, tested])
        return np.hstack([by_state, np.zeros((len(by_state), driven)), by_controls])


def extended_jacobian(point: FullPoint, basis: Basis, known: Array) -> Array:
    """The projection of the centre's Jacobian, from that on the basis's first vectors."""
    old = basis.between(0, len(known))
    new = basis.between(len(known), basis.size)
    times = partial(point.step.jacobian_blocks, point.last.values)
    rows = old.projected(partial(times, transpose=True), new).T if old.size else np.zeros((new.size, 0))
    return np.hstack([np.vstack([known, total(point.comm, rows)]), total(point.comm, basis.projected(times, new))])
