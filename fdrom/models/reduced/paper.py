"""Wen and Zahr's reduced model: its basis, its rows for the quadrature, their tolerances, and Algorithm 3's first step.

In the paper's symbols: `estimates` is −θ, `penalty` τ, `kappa` κ̂, `accuracy.tolerance` min(‖χ‖, Δ), and `weights` ρ.
Algorithms 1 and 2, and the rest of Algorithm 3, are in `optimize/auglag.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.base import Array
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.galerkin import Linearization
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.quadrature_rows import Rows, as_rows, volume_row
from fdrom.models.reduced.snapshots import Snapshots
from fdrom.optimize.protocol import Accuracy


@dataclass(frozen=True)
class PaperRules:
    value_tolerance: float = 1e-6  # the paper fixes this one,
    sensitivity_tolerance: float = 5e-4  # and this
    solve_tolerance: float = 1e-11  # relative to the state, and finer than any row's tolerance
    # Below this gradient a step's gain is lost in noise, so that no ratio exposes a wrong Hessian.
    unjudged: float = 5e-6


PAPER = PaperRules()


def basis_vectors(snapshots: Snapshots, point: FullPoint, adjoint: Array) -> list[Array]:
    """Φ = GramSchmidt[∂u/∂μ, u, λ, POD of earlier states, POD of earlier adjoints]; an affine basis needs no u.

    λ is the one adjoint of the augmented Lagrangian. `Snapshots` adds ∂u/∂μ, from the major iteration's first centre.
    """
    return [*snapshots.state_vectors(point), adjoint, *snapshots.modes()]


def tolerances(accuracy: Accuracy, kappa: float) -> dict[str, float]:
    """δ for each family of rows. The six that bound the gradient's error share κ̂ · min(‖χ‖, Δ) evenly."""
    share = kappa / 6 * accuracy.tolerance
    fixed = {"dv": PAPER.value_tolerance, "rs": PAPER.sensitivity_tolerance, "lq": PAPER.value_tolerance}
    by_penalty = dict.fromkeys(("c", "dcy", "dcmu"), share / accuracy.penalty)
    return fixed | dict.fromkeys(("rp", "lra", "lga"), share) | by_penalty


def families(local: ReducedLocal) -> dict[str, Rows]:
    """Each cell's share of the nine quantities that the sample must reproduce, by the paper's names for them."""
    point = local.point
    model = local.whole
    linear = local.linear
    accuracy = local.accuracy
    patch = model.patch
    size = model.size
    count = model.count
    lagrangian = (
        point.lagrange_weights(accuracy.multipliers if accuracy.estimates is None else accuracy.estimates)
        @ point.by_integrals
    )
    constraints = (point.by_integrals / point.scales[:, None])[1:]
    # The tolerances are absolute. So the state and the controls count in natural steps, and the residual in the most
    # that such a step changes it.
    length = local.scaling.length
    steps = local.frame.basis
    both = model.directions(length * np.eye(size, size + count), steps @ np.eye(count, size + count, size))
    units = np.ones(size)
    volumes = volume_row(model, 1.0)
    for jacobian, place in model.basis.diagonal_blocks(linear.jacobian):
        units[place] = length * np.linalg.norm(jacobian, 2)
    tests = model.basis @ np.diag(1 / units)
    integrals = patch.integral_shares(model.centre)
    with_adjoint = model.with_adjoint(*local.origin, linear.adjoints @ local.factors)
    gradient = patch.gradient_shares(with_adjoint, lagrangian, both)
    by_constraint = np.zeros((len(integrals), len(constraints), size + count))
    for number, factors in enumerate(constraints):
        by_constraint[:, number] = patch.gradient_shares(model.centre, factors, both)
    tangents = model.directions(linear.sensitivities @ steps, steps)
    quantities = {
        "dv": volumes.shares / volumes.tolerances,  # the domain's volume, as one
        "rp": patch.residual_shares(model.centre, tests),  # the reduced residual
        "lra": gradient[:, :size],  # the adjoint's residual
        "lga": gradient[:, size:],  # the Lagrangian's gradient
        "c": integrals @ constraints.T,  # the constraints
        "dcy": by_constraint[:, :, :size],  # their derivatives by the reduced state
        "dcmu": by_constraint[:, :, size:],  # and by the controls
        "rs": patch.residual_derivative_shares(model.centre, tangents, tests),  # the sensitivities' residual
        "lq": integrals @ lagrangian,  # the Lagrangian's value
    }
    allowed = tolerances(accuracy, local.options.kappa)
    return {name: as_rows(values, allowed[name]) for name, values in quantities.items()}


class PaperLocal(ReducedLocal):
    def _at_the_centre(self) -> tuple[Linearization, Array]:
        """Algorithm 3, the model update: train at every centre, and take all derivatives from the sampled cells."""
        with self.counters.doing("training"):
            self.sample.train(list(families(self).values()), self.whole.patch)
        model = self._sampled()
        (zero, delta) = self.origin
        y = model.solve(delta, zero, PAPER.solve_tolerance * (self.scaling.state_size or 1.0))
        linear = model.linearize(y, delta)
        # The program holds no row below its floor, and a large penalty would magnify that much error in a constraint.
        linear = replace(linear, values=np.r_[linear.values[: linear.size], self.point.integrals])
        if self.accuracy.tolerance < PAPER.unjudged:
            return linear, self._curvature_of(self.whole)
        return linear, model.curvature(y, delta, linear, self.factors, self.frame.basis)
