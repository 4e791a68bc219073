"""The constraint and the penalty on the distortion of a moving mesh's cells.

A cell's *distortion* is D = |G|² / (d · det(G)^(2/d)), where G is the gradient of the first coordinates on the present
mesh. It is 1 for a cell that has only moved, turned or grown, and infinite for a flat one.
"""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from fdrom.statement.constraints import Constraint
from fdrom.statement.controls import Control
from fdrom.statement.functionals import Functional
from fdrom.statement.spaces import discontinuous

QUICK = {"mode": "vanilla"}  # optimizing these kernels takes far longer than it saves
NAME = "the limit on the cells' distortion"


@dataclass(frozen=True)
class SmoothMaximum:
    power: int = 6  # high enough for the worst cells to decide, and low enough for the constraint to be seen coming
    floor: float = 0.3  # of the allowed excess: below this the constraint levels off, and so stays smooth


WORST_CELL = SmoothMaximum()


class Quality:
    """`limits` has one smooth constraint, or none: Σ (D − 1)⁶ ≤ (limit − 1)⁶ over the cells, so no D passes the limit.

    `mean` is that of D − 1, if the objective is to be charged for it. `charge` is a share of the objective's scale.
    """

    @no_annotations
    def __init__(self, controls: list[Control], mesh: fd.MeshGeometry) -> None:
        limit = min(control.distortion for control in controls)
        dimension = mesh.geometric_dimension
        self.charge = max(control.regularization for control in controls)
        self.limits: list[Constraint] = []
        self.mean: ufl.Form | None = None
        if (limit == math.inf and not self.charge) or not 1 < dimension == mesh.topological_dimension:
            return
        back = fd.grad(mesh.coordinates.copy(deepcopy=True))
        excess = fd.inner(back, back) / (dimension * fd.det(back) ** (2 / dimension)) - 1
        degree = int(np.max(mesh.coordinates.ufl_element().degree()))
        # This rule has points at the corners, where a curved or four-sided cell folds first.
        rule = {"degree": 0} if mesh.is_piecewise_linear_simplex_domain() else {"degree": degree, "scheme": "KMV"}
        volume = 1 / math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1.0
        share = 1 / (volume * abs(fd.JacobianDeterminant(mesh)))
        dx = fd.dx(domain=mesh, metadata=QUICK, **rule)
        if limit < math.inf:
            power = WORST_CELL.power
            floor = WORST_CELL.floor**power
            summed = (excess / fd.Constant(limit - 1)) ** power * share * dx
            worst = Functional(lambda total: (total + floor) ** (1 / power), summed)
            self.limits = [Constraint(worst, upper=(1 + floor) ** (1 / power), name=NAME)]
        if self.charge:
            cells = discontinuous(mesh, 0).dim()
            self.mean = fd.Constant(1 / cells) * excess * share * dx
