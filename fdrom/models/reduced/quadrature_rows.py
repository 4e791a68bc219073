"""The rows of the empirical quadrature program: each cell's share of a quantity, and the tolerance on its sum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdrom.base import Array, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.reduced.galerkin import Galerkin, Linearization, solve_reduced


@dataclass(frozen=True)
class RowRules:
    most: int = 210  # curvature rows: all those of 20 controls. A sample has up to a cell for each
    least_curvature: float = 1e-4  # a floor on a row's size, so that a flat direction asks for no cells,
    median_share: float = 0.3  # and another, as a share of the median size
    difference: float = 1e-4  # the share of a step over which its linear part is differenced
    linear_share: float = 1e-3  # a remainder below this share of the linear change does not matter,
    noise: float = 1e-10  # and one below this share of the terms is round-off


ROWS = RowRules()
Pair = tuple[Array, Array]


class Rows(NamedTuple):
    shares: Array
    tolerances: Array


def as_rows(values: Array, tolerance: Array | float) -> Rows:
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return Rows(flat, np.broadcast_to(tolerance, flat.shape[1]))


def volume_row(model: Galerkin, relative: float) -> Rows:
    volumes = model.patch.volume_shares(model.centre)
    return as_rows(volumes, relative * total(model.comm, volumes.sum(axis=0)))


def curvature_sizes(hessian: Array) -> Array:
    """A natural size for the curvature along each whitened step."""
    sizes = np.abs(np.nan_to_num(np.diag(hessian)))
    return np.maximum(sizes, max(ROWS.median_share * float(np.median(sizes)), ROWS.least_curvature))


def _curvature_shares(model: Galerkin, linear: Linearization, factors: Array, steps: Array, pairs: Pair) -> Pair:
    inputs = model.with_adjoint(np.zeros(model.size), np.zeros(model.count), linear.adjoints @ factors)
    directions = model.directions(linear.sensitivities @ steps, steps)
    return model.patch.curvature_shares(inputs, directions, factors, PRECISION.difference, pairs)


def curvature_rows(
    model: Galerkin, linear: Linearization, factors: Array, steps: Array, relative: float
) -> tuple[Rows, Array]:
    """Rows for the Lagrangian's Hessian between whitened steps; and that Hessian, exact, as a by-product."""
    first, second = np.triu_indices(model.count)
    # With many controls: the diagonal, then the entries between the steps that the state feels most (the last ones).
    kept = np.sort(np.lexsort((-first, first != second))[: max(ROWS.most, model.count)])
    first = first[kept]
    second = second[kept]
    values, summed = _curvature_shares(model, linear, factors, steps, (first, second))
    summed = total(model.comm, summed)
    sizes = curvature_sizes(summed[0])
    return Rows(values, relative * np.sqrt(sizes[first] * sizes[second])), summed


def remainder_rows(model: Galerkin, linear: Linearization, delta: Array, relative: float) -> Rows:
    """Rows for what is nonlinear, over a step, in the integrals and in the residual's effect on the reduced state."""
    y = linear.sensitivities @ delta
    size = model.size
    tests = model.basis @ solve_reduced(linear.jacobian.T, np.eye(size))

    def at(fraction: float) -> Array:
        inputs = model.inputs(fraction * y, fraction * delta)
        return np.hstack([model.patch.residual_shares(inputs, tests), model.patch.integral_shares(inputs)])

    centre = at(0.0)
    first_order = (at(ROWS.difference) - centre) / ROWS.difference
    remainder = np.nan_to_num(at(1.0) - centre - first_order, nan=0.0, posinf=0.0, neginf=0.0)
    sums = np.abs(total(model.comm, remainder.sum(axis=0)))
    noise = total(model.comm, np.abs(centre).sum(axis=0))
    sums[:size] = max(np.linalg.norm(sums[:size]), ROWS.linear_share * np.linalg.norm(y))
    sums[size:] += ROWS.linear_share * total(model.comm, np.abs(first_order[:, size:]).sum(axis=0))
    return Rows(remainder, relative * sums + ROWS.noise * noise)


def rough_curvatures(model: Galerkin, linear: Linearization, factors: Array, steps: Array) -> Array:
    """The size of each cell's curvature along two random steps, which costs no sweep for each control."""
    mixed = steps @ np.random.default_rng(0).standard_normal((model.count, 2)) / np.sqrt(model.count)
    local, _ = _curvature_shares(model, linear, factors, mixed, np.triu_indices(2))
    return np.linalg.norm(np.nan_to_num(local, posinf=0.0, neginf=0.0), axis=1)
