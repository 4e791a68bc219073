"""The sample for a trajectory: cells that reproduce, at some of its steps, what one linearization leaves."""

from collections.abc import Callable

import numpy as np

from fdrom.base import Array, ReductionOptions, stacked, total
from fdrom.elements.patch import Values
from fdrom.elements.summing import Sums
from fdrom.models.rows import drawn_weights
from fdrom.models.timed.basis import TimedBasis, times_of_snapshots
from fdrom.models.timed.full import TimedPoint
from fdrom.models.timed.rows import moves_on
from fdrom.reduction.greedy import greedy_weights

TIMES, NEAR, NOISE = 16, 1e-4, 1e-10  # the steps that are used; a difference; a family this far below its terms is none
TOLERANCE_SHARE, VOLUME = 1.5, 0.2  # of `curvature_tolerance`; and the volume's weight, beside one for each family


def trained_weights(
    point: TimedPoint, basis: TimedBasis, trial: Callable[[int, int], Array], factors: Array, options: ReductionOptions
) -> Array:
    """`trial` gives, for a number and a time step, the coordinates of a change of natural size."""
    system, pool, owned = point.system, point.system.patch, point.system.patch.owned_cells
    if system.comm.allreduce(owned) > 4 * options.pool:
        mixed = np.random.default_rng(0).standard_normal((basis.size, 1))
        sizes = np.linalg.norm(_shares(point, basis, pool, trial, factors, mixed, TIMES // 4), axis=1)
        pool = pool.weighted(drawn_weights(system.comm, sizes, 2 * options.pool))
    weights = np.ones(owned) if pool.weights is None else pool.weights[:owned].copy()
    shares = _shares(point, basis, pool, trial, factors, np.eye(basis.size), TIMES)
    weights[weights > 0] *= greedy_weights(system.comm, shares, TOLERANCE_SHARE * options.curvature_tolerance)
    system.ledger.counts["trainings"] += 1
    return weights


def _shares(
    point: TimedPoint,
    basis: TimedBasis,
    patch: Sums,
    trial: Callable[[int, int], Array],
    factors: Array,
    mixed: Array,
    count: int,
) -> Array:
    """Each cell's, in families of equal weight: the residual's nonlinear remainder, how its linearization varies in
    time, and the change in the slope of the adjoint's term. `mixed` combines the test functions."""
    system, moves, comm = point.system, moves_on(patch, point, basis), point.comm
    along = {state: moves[state].vectors @ mixed[moves[state].places] for state in patch.states}
    tests, none = stacked(list(along.values())), np.zeros(patch.integral_count)
    middle = patch.restrict_all(point.inputs(system.count // 2 + 1))

    def moved(values: Values, z: Array) -> Values:
        return values | {variable: values[variable] + move.vectors @ z[move.places] for variable, move in moves.items()}

    def residual(values: Values) -> Array:
        return patch.residual_shares(values, tests)

    at_middle, families, terms = residual(middle), list[list[Array]]([[], [], []]), np.zeros(3)
    for number, n in enumerate(times_of_snapshots(system, count)):
        z = trial(number, n)
        values = patch.restrict_all(point.with_adjoint(point.inputs(n), point.adjoints[n] @ factors))
        centre, before = residual(values), patch.gradient_shares(values, none, along)
        slope = (residual(moved(values, NEAR * z)) - centre) / NEAR
        families[0].append(residual(moved(values, z)) - centre - slope)
        families[1].append(slope - (residual(moved(middle, NEAR * z)) - at_middle) / NEAR)
        families[2].append(patch.gradient_shares(moved(values, z), none, along) - before)
        terms += [np.abs(centre).sum() + np.abs(slope).sum()] * 2 + [np.abs(before).sum()]
    kept, volumes = [], patch.volume_shares(middle)
    for family, floor in zip(families, NOISE * np.nan_to_num(total(comm, terms)), strict=True):
        rows = np.nan_to_num(np.hstack(family), posinf=0.0, neginf=0.0)
        if (size := np.linalg.norm(total(comm, rows.sum(axis=0)))) > floor:
            kept.append(rows / size)
    return np.hstack([*kept, VOLUME * volumes / total(comm, volumes.sum(axis=0))])
