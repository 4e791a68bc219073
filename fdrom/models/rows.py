"""The rows of the empirical quadrature program: each cell's share of a quantity, and the tolerance on its sum."""

from typing import NamedTuple

import numpy as np

from fdrom.arrays import Array
from fdrom.fem import shares
from fdrom.models.full import DIFFERENCE, FullPoint
from fdrom.models.galerkin import Galerkin, Linearization, solve_reduced
from fdrom.optimize.protocol import Demand
from fdrom.parallel import total

# The paper's fixed tolerances, for the volume and the Lagrangian's value, and for the sensitivity residual.
VALUE_TOLERANCE, SENSITIVITY_TOLERANCE = 1e-6, 5e-4
MOST_CURVATURE_ROWS = 210


class Rows(NamedTuple):
    shares: Array
    tolerances: Array


def _rows(values: Array, tolerance: Array | float) -> Rows:
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return Rows(flat, np.broadcast_to(tolerance, flat.shape[1]))


def volume_row(model: Galerkin, relative: float) -> Rows:
    volumes = shares.integrals(model.patch, model.centre, model.patch.forms.volume)
    return _rows(volumes, relative * total(model.comm, volumes.sum()))


def paper_rows(
    point: FullPoint, model: Galerkin, linear: Linearization, demand: Demand, kappa: float
) -> dict[str, Rows]:
    """The paper's nine families at the centre, by its names for them. `model` is on the whole mesh."""
    patch, size, count = model.patch, model.size, model.count
    tolerance = kappa / 6 * demand.accuracy
    lagrangian = point.mix(demand.multipliers if demand.estimates is None else demand.estimates) @ point.slopes
    constraints = (point.slopes / point.model.scales[:, None])[1:]
    adjoint = linear.adjoints @ (point.mix(demand.multipliers) @ point.slopes)
    both = model.directions(np.eye(size, size + count), np.eye(count, size + count, size))
    integrals = shares.integrals(patch, model.centre)
    gradient = shares.gradients(patch, model.with_adjoint(np.zeros(size), np.zeros(count), adjoint), lagrangian, both)
    slopes = np.zeros((len(integrals), len(constraints), size + count))
    for number, factors in enumerate(constraints):
        slopes[:, number] = shares.gradients(patch, model.centre, factors, both)
    tangents = model.directions(linear.sensitivities, np.eye(count))
    return {
        "dv": _rows(volume_row(model, 0).shares, VALUE_TOLERANCE),
        "rp": _rows(shares.residual(patch, model.centre, model.basis), tolerance),
        "lra": _rows(gradient[:, :size], tolerance),
        "lga": _rows(gradient[:, size:], tolerance),
        "c": _rows(integrals @ constraints.T, tolerance / demand.penalty),
        "dcy": _rows(slopes[:, :, :size], tolerance / demand.penalty),
        "dcmu": _rows(slopes[:, :, size:], tolerance / demand.penalty),
        "rs": _rows(shares.residual_derivative(patch, model.centre, tangents, model.basis), SENSITIVITY_TOLERANCE),
        "lq": _rows(integrals @ lagrangian, VALUE_TOLERANCE),
    }


def curvature_sizes(hessian: Array) -> Array:
    """A natural size for the curvature along each whitened step."""
    sizes = np.abs(np.nan_to_num(np.diag(hessian)))
    return np.maximum(sizes, max(0.3 * float(np.median(sizes)), 1e-4))


def curvature_rows(
    model: Galerkin, linear: Linearization, factors: Array, steps: Array, relative: float
) -> tuple[Rows, Array]:
    """Rows for the Lagrangian's Hessian between whitened steps; and that Hessian, exact, as a by-product."""
    first, second = np.triu_indices(model.count)
    # With many controls: the diagonal, then the entries between the steps that the state feels most (the last ones).
    kept = np.sort(np.lexsort((-first, first != second))[: max(MOST_CURVATURE_ROWS, model.count)])
    first, second = first[kept], second[kept]
    inputs = model.with_adjoint(np.zeros(model.size), np.zeros(model.count), linear.adjoints @ factors)
    values, summed = shares.curvature(
        model.patch, inputs, model.directions(linear.sensitivities @ steps, steps), factors, DIFFERENCE,
        (first, second),
    )  # fmt: skip
    summed = total(model.comm, summed)
    sizes = curvature_sizes(summed[0])
    return Rows(values, relative * np.sqrt(sizes[first] * sizes[second])), summed


def remainder_rows(model: Galerkin, linear: Linearization, delta: Array, relative: float) -> Rows:
    """Rows for what is nonlinear, over a step, in the integrals and in the residual's effect on the reduced state."""
    y, size, near = linear.sensitivities @ delta, model.size, 1e-4
    tests = model.basis @ solve_reduced(linear.jacobian.T, np.eye(size))

    def at(fraction: float) -> Array:
        inputs = model.inputs(fraction * y, fraction * delta)
        return np.hstack([shares.residual(model.patch, inputs, tests), shares.integrals(model.patch, inputs)])

    centre = at(0.0)
    slope = (at(near) - centre) / near
    remainder = np.nan_to_num(at(1.0) - centre - slope, nan=0.0, posinf=0.0, neginf=0.0)
    sums, noise = np.abs(total(model.comm, remainder.sum(axis=0))), total(model.comm, np.abs(centre).sum(axis=0))
    sums[:size] = max(np.linalg.norm(sums[:size]), 1e-3 * np.linalg.norm(y))
    sums[size:] += 1e-3 * total(model.comm, np.abs(slope[:, size:]).sum(axis=0))
    return Rows(remainder, relative * sums + 1e-10 * noise)


def pool_weights(model: Galerkin, linear: Linearization, factors: Array, steps: Array, size: int) -> Array:
    """About `size` random cells, weighted so that their sums are unbiased. `model` is on the whole mesh.

    A cell's chance follows its curvature along two random steps, so drawing costs three sweeps, not one a control.
    """
    mixed = steps @ np.random.default_rng(0).standard_normal((model.count, 2)) / np.sqrt(model.count)
    inputs = model.with_adjoint(np.zeros(model.size), np.zeros(model.count), linear.adjoints @ factors)
    directions = model.directions(linear.sensitivities @ mixed, mixed)
    local, _ = shares.curvature(
        model.patch, inputs, directions, factors, DIFFERENCE, (np.array([0, 0, 1]), np.array([0, 1, 1]))
    )
    sizes = np.linalg.norm(np.nan_to_num(local, posinf=0.0, neginf=0.0), axis=1)
    cells, summed = total(model.comm, [len(sizes), sizes.sum()])
    chances = np.minimum(
        1.0, size * (0.3 / cells + 0.7 * (sizes / summed if summed else np.full(len(sizes), 1 / cells)))
    )
    # One draw at even intervals along the cells' order, which keeps neighbours together, so the pool is well spread.
    drawn = np.diff(np.floor(np.cumsum(np.r_[0.5, chances]))) > 0
    return drawn / chances
