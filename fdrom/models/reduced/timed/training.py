"""The sample for a trajectory: cells that reproduce, at some of its steps, what one linearization leaves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.patch import Values
from fdrom.base import Array, Comm, ReductionOptions, stacked, total
from fdrom.models.full.point import FullPoint
from fdrom.models.reduced.pool import pool_of, trained_on
from fdrom.models.reduced.timed.basis import TimedBasis
from fdrom.models.reduced.timed.rows import moves_on
from fdrom.reduction.nnls_weights import greedy_weights

TIMES, NEAR, NOISE = 16, 1e-4, 1e-10  # the steps that are used; a difference; a family this far below its terms is none
TOLERANCE_SHARE, VOLUME = 1.5, 0.2  # of `curvature_tolerance`; and the volume's weight, beside one for each family
OVER_BASIS, LOOSEST = 3, 0.12  # a sample need be no finer than this times its basis's error, up to this
Trial = Callable[[int, int], Array]


def trained_weights(
    point: FullPoint, basis: TimedBasis, trial: Trial, factors: Array, options: ReductionOptions
) -> Array:
    """`trial` gives, for a number and a time step, the coordinates of a change of natural size.

    On a large mesh the cells come from a random pool, but must still reproduce the whole mesh's sums.
    """
    comm, mesh = point.comm, point.system.patch
    families_on = partial(_families, point, basis, trial, factors)

    def importance() -> Array:
        rough = families_on(mesh, np.random.default_rng(0).standard_normal((basis.size, 1)), TIMES // 4)
        return np.linalg.norm(_balanced(comm, rough, rough)[0], axis=1)

    pool = pool_of(point.step, 2 * options.pool, importance)  # the rows of many steps need more cells to choose from
    offered = families_on(pool, np.eye(basis.size))
    wanted = offered if pool is mesh else families_on(mesh, np.eye(basis.size), by_cell=False)
    tolerance = max(TOLERANCE_SHARE * options.curvature_tolerance, min(OVER_BASIS * basis.error, LOOSEST))
    shares, target = _balanced(comm, offered, wanted)
    return trained_on(point.step, pool, partial(greedy_weights, comm, shares, target, tolerance))


class _Family(NamedTuple):
    """`shares` has a row for each cell, or one for all. A sum that is no longer than `noise` is round-off."""

    shares: Array
    noise: float
    weight: float


def _balanced(comm: Comm, offered: list[_Family], wanted: list[_Family]) -> tuple[Array, Array]:
    """The offered shares side by side, and the wanted sums, each family's as long as its weight."""
    shares, targets = [], []
    for family, whole in zip(offered, wanted, strict=True):
        target = total(comm, whole.shares.sum(axis=0))
        if (size := np.linalg.norm(target)) > family.noise:
            shares.append(family.shares * (family.weight / size))
            targets.append(target * (family.weight / size))
    return np.hstack(shares), np.concatenate(targets)


def _families(
    point: FullPoint,
    basis: TimedBasis,
    trial: Trial,
    factors: Array,
    patch: Assembler,
    mixed: Array,
    count: int = TIMES,
    by_cell: bool = True,
) -> list[_Family]:
    """The residual's nonlinear remainder, how its linearization varies in time, the change in the slope of the
    adjoint's term, and each equation's volume. `mixed` combines the test functions."""
    system, moves, comm = point.system, moves_on(patch, point, basis), point.comm
    along = {state: moves[state].vectors @ mixed[moves[state].places] for state in patch.states}
    tests, none = stacked(list(along.values())), np.zeros(patch.integral_count)
    middle = patch.restrict_all(point.solve.instant(system.count // 2 + 1).values)

    def moved(values: Values, z: Array) -> Values:
        return values | {variable: values[variable] + move.vectors @ z[move.places] for variable, move in moves.items()}

    def residual(values: Values) -> Array:
        return patch.residual_shares(values, tests) if by_cell else patch.residual(values)[None] @ tests

    def gradient(values: Values) -> Array:
        if by_cell:
            return patch.gradient_shares(values, none, along)
        return np.hstack(list(patch.gradients(values, none, list(along)).values()))[None] @ tests

    at_middle, families, terms = residual(middle), list[list[Array]]([[], [], []]), np.zeros(3)
    for number, n in enumerate(system.evenly_spaced(count)):
        z = trial(number, n)
        values = patch.restrict_all(point.with_adjoint(point.solve.instant(n), point.adjoints[n] @ factors))
        centre, before, far = residual(values), gradient(values), moved(values, z)
        slope = (residual(moved(values, NEAR * z)) - centre) / NEAR
        families[0].append(residual(far) - centre - slope)
        families[1].append(slope - (residual(moved(middle, NEAR * z)) - at_middle) / NEAR)
        families[2].append(gradient(far) - before)
        terms += [np.abs(centre).sum() + np.abs(slope).sum()] * 2 + [np.abs(before).sum()]
    shares = [np.nan_to_num(np.hstack(family), posinf=0.0, neginf=0.0) for family in families]
    floors, volumes = NOISE * np.nan_to_num(total(comm, terms)), patch.volume_shares(middle).T
    return [*map(_Family, shares, floors, [1.0] * 3), *(_Family(own[:, None], 0.0, VOLUME) for own in volumes)]
