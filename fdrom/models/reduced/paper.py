"""Wen and Zahr's reduced model: its basis, its quadrature rows, their tolerances, and Algorithm 3's model update.

In the paper's symbols: `estimates` is −θ, `penalty` τ, `kappa` κ̂, `accuracy.tolerance` min(‖χ‖, Δ), and `weights` ρ.
Algorithms 1 and 2, and the rest of Algorithm 3, are in `optimize/auglag.py`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fdrom.base import Array, Options, stacked
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.full.point import FullPoint
from fdrom.models.full.region_metric import Frame
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.enrichment import EnrichedIterate
from fdrom.models.reduced.equations import ReducedEquations
from fdrom.models.reduced.galerkin import Galerkin
from fdrom.models.reduced.iterate import Iterate
from fdrom.models.reduced.local import ReducedLocal
from fdrom.models.reduced.quadrature_rows import Rows
from fdrom.models.reduced.reduced_hessian import ReducedHessian
from fdrom.models.reduced.sample import Sample
from fdrom.models.reduced.sensitivity_basis import SensitivityBases
from fdrom.optimize.protocol import Accuracy
from fdrom.pde.system import System


@dataclass(frozen=True)
class PaperRules:
    value_tolerance: float = 1e-6  # the paper fixes this one,
    sensitivity_tolerance: float = 5e-4  # and this
    # Below this gradient a step's gain is lost in noise, so that no ratio exposes a wrong Hessian.
    unjudged: float = 5e-6


PAPER = PaperRules()


def basis_vectors(snapshots: SensitivityBases, point: FullPoint, adjoint: Array) -> list[Array]:
    """Φ = GramSchmidt[∂u/∂μ, u, λ, POD of earlier states, POD of earlier adjoints]; an affine basis needs no u.

    λ is the one adjoint of the augmented Lagrangian. The snapshots add ∂u/∂μ, from the major iteration's first centre.
    """
    return [*snapshots.state_vectors(point), adjoint, *snapshots.modes()]


def tolerances(accuracy: Accuracy, kappa: float) -> dict[str, float]:
    """δ for each family of rows. The six that bound the gradient's error share κ̂ · min(‖χ‖, Δ) evenly."""
    share = kappa / 6 * accuracy.tolerance
    fixed = {"dv": PAPER.value_tolerance, "rs": PAPER.sensitivity_tolerance, "lq": PAPER.value_tolerance}
    by_penalty = dict.fromkeys(("c", "dcy", "dcmu"), share / accuracy.penalty)
    return fixed | dict.fromkeys(("rp", "lra", "lga"), share) | by_penalty


def families(basis: ReducedBasis, steps: Array, accuracy: Accuracy, scaling: Scaling, kappa: float) -> dict[str, Rows]:
    """Each cell's share of the nine quantities that the sample must reproduce, by the paper's names for them.

    The tolerances are absolute. So the state counts in natural changes, the controls in whitened `steps`, and the
    residual in the most that such a change does to it.
    """
    point = basis.point
    projection = basis.projection
    assert projection is not None
    patch = point.system.patch
    centre = point.last.values
    batches = basis.batches(patch)
    size = basis.size
    estimates = accuracy.multipliers if accuracy.estimates is None else accuracy.estimates
    lagrangian = point.factors(estimates)
    constraints = (point.by_integrals / point.scales[:, None])[1:]
    given = basis.given(np.array([1]))[0] @ steps
    each = linalg.block_diag(scaling.length * np.eye(size), given)
    both = {variable: move.along(each) for variable, move in batches.moves.items()}
    sensitivities = np.vstack([projection.sensitivities @ steps, given])
    tangents = {variable: move.along(sensitivities) for variable, move in batches.moves.items()}
    units = np.ones(size)
    for jacobian, place in basis.vectors.diagonal_blocks(projection.jacobian):
        units[place] = scaling.length * np.linalg.norm(jacobian, 2)
    tests = stacked([batches.unknown[state].along(np.diag(1 / units)) for state in patch.states])
    volumes = Rows.of(point.comm, patch.volume_shares(centre), 0.0)
    integrals = patch.integral_shares(centre)
    adjoint = point.last_adjoints @ point.factors(accuracy.multipliers)
    gradient = patch.gradient_shares(point.with_adjoint(point.last, adjoint), lagrangian, both)
    by_constraint = np.zeros((len(integrals), len(constraints), each.shape[1]))
    for number, factors in enumerate(constraints):
        by_constraint[:, number] = patch.gradient_shares(centre, factors, both)
    quantities = {
        "dv": volumes.shares / volumes.targets,  # the domain's volume, as one
        "rp": patch.residual_shares(centre, tests),  # the reduced residual
        "lra": gradient[:, :size],  # the adjoint's residual
        "lga": gradient[:, size:],  # the Lagrangian's gradient
        "c": integrals @ constraints.T,  # the constraints
        "dcy": by_constraint[:, :, :size],  # their derivatives by the reduced state
        "dcmu": by_constraint[:, :, size:],  # and by the controls
        "rs": patch.residual_derivative_shares(centre, tangents, tests),  # the sensitivities' residual
        "lq": integrals @ lagrangian,  # the Lagrangian's value
    }
    allowed = tolerances(accuracy, kappa)
    return {name: Rows.of(point.comm, values, allowed[name]) for name, values in quantities.items()}


class PaperReducer:
    def __init__(self, system: System, scaling: Scaling, options: Options, is_sampled: bool) -> None:
        self.scaling = scaling
        self.options = options
        self.is_sampled = is_sampled
        self.bases = SensitivityBases(system, scaling, options, basis_vectors)
        self.sample = Sample(system)

    def expand(self, point: FullPoint, accuracy: Accuracy) -> ReducedLocal:
        """Algorithm 3, the model update: train at every centre, and take all derivatives from the sampled cells."""
        options = self.options.reduction
        basis, tangents = self.bases(point, accuracy)
        if self.is_sampled:
            with point.step.counters.doing("training"):
                rows = list(families(basis, tangents.steps, accuracy, self.scaling, options.kappa).values())
                self.sample.hold(rows, is_least=True)
        model = self._model_on(basis)
        centre = model.centre
        y = model.solve(centre, centre.delta, centre.y, 10 * ROUND_OFF * (self.scaling.state_size or 1.0))
        # The values are the full model's. The program holds no row below its floor, and a large penalty would magnify
        # that much error in a constraint.
        plain = replace(Iterate.at_the_centre(model), linear=model.linearize(centre.delta, y))
        iterate = EnrichedIterate.of(plain, self._model_on, self.scaling.length)
        hessian = ReducedHessian(model, Frame(point, model.gram(), self.scaling, self.options), accuracy.multipliers)
        if self.is_sampled and accuracy.tolerance < PAPER.unjudged:
            hessian.use_whole_mesh_curvature()
        return ReducedLocal(iterate, hessian, accuracy.multipliers, 0.0, options)

    def _model_on(self, basis: ReducedBasis) -> Galerkin:
        with basis.point.step.counters.doing("reduced solves"):
            return Galerkin(ReducedEquations(basis, self.sample.patch, is_centred=False))
