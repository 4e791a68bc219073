"""The sample for a trajectory: cells that reproduce, at some of its steps, what one linearization leaves."""

from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class TrainingRules:
    times: int = 16  # the steps that give rows, so that the cost does not grow with the steps
    difference: float = 1e-4  # the share of a change over which its linear part is differenced
    noise: float = 1e-10  # a family this far below its terms is round-off
    tolerance_share: float = 1.5  # of `curvature_tolerance`, as errors at different steps partly cancel
    volume: float = 0.2  # its weight, beside one for each family; it keeps the sample spread over the mesh
    over_basis: int = 3  # a sample need be no finer than this times its basis's error,
    loosest: float = 0.12  # up to this


TRAINING = TrainingRules()
Trial = Callable[[int, int], Array]


def trained_weights(
    point: FullPoint, basis: TimedBasis, trial: Trial, factors: Array, options: ReductionOptions
) -> Array:
    """`trial` gives, for a number and a time step, the coordinates of a change of natural size.

    On a large mesh the cells come from a random pool, but must still reproduce the whole mesh's sums.
    """
    comm = point.comm
    mesh = point.system.patch
    families_on = partial(_families, point, basis, trial, factors)

    def importance() -> Array:
        rough = families_on(mesh, np.random.default_rng(0).standard_normal((basis.size, 1)), TRAINING.times // 4)
        return np.linalg.norm(_balanced(comm, rough, rough)[0], axis=1)

    pool = pool_of(point.step, 2 * options.pool, importance)  # the rows of many steps need more cells to choose from
    offered = families_on(pool, np.eye(basis.size))
    wanted = offered if pool is mesh else families_on(mesh, np.eye(basis.size), by_cell=False)
    tolerance = max(
        TRAINING.tolerance_share * options.curvature_tolerance, min(TRAINING.over_basis * basis.error, TRAINING.loosest)
    )
    shares, target = _balanced(comm, offered, wanted)
    return trained_on(point.step, pool, partial(greedy_weights, comm, shares, target, tolerance))


class _Family(NamedTuple):
    """`shares` has a row for each cell, or one for all. A sum that is no longer than `noise` is round-off."""

    shares: Array
    noise: float
    weight: float


def _balanced(comm: Comm, offered: list[_Family], wanted: list[_Family]) -> tuple[Array, Array]:
    """The offered shares side by side, and the wanted sums, each family's as long as its weight."""
    shares = []
    targets = []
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
    count: int = TRAINING.times,
    by_cell: bool = True,
) -> list[_Family]:
    """The residual's nonlinear remainder, how its linearization varies in time, the change in the gradient of the
    adjoint's term, and each equation's volume. `mixed` combines the test functions."""
    system = point.system
    moves = moves_on(patch, point, basis)
    comm = point.comm
    along = {state: moves[state].vectors @ mixed[moves[state].places] for state in patch.states}
    tests = stacked(list(along.values()))
    none = np.zeros(patch.integral_count)
    middle = patch.restrict_all(point.solve.instant(system.count // 2 + 1).values)

    def moved(values: Values, z: Array) -> Values:
        return values | {variable: values[variable] + move.vectors @ z[move.places] for variable, move in moves.items()}

    def residual(values: Values) -> Array:
        return patch.residual_shares(values, tests) if by_cell else patch.residual(values)[None] @ tests

    def gradient(values: Values) -> Array:
        if by_cell:
            return patch.gradient_shares(values, none, along)
        return np.hstack(list(patch.gradients(values, none, list(along)).values()))[None] @ tests

    at_middle = residual(middle)
    families = list[list[Array]]([[], [], []])
    terms = np.zeros(3)
    for number, n in enumerate(system.evenly_spaced(count)):
        z = trial(number, n)
        values = patch.restrict_all(point.with_adjoint(point.solve.instant(n), point.adjoints[n] @ factors))
        centre = residual(values)
        before = gradient(values)
        far = moved(values, z)
        linear = (residual(moved(values, TRAINING.difference * z)) - centre) / TRAINING.difference
        families[0].append(residual(far) - centre - linear)
        families[1].append(
            linear - (residual(moved(middle, TRAINING.difference * z)) - at_middle) / TRAINING.difference
        )
        families[2].append(gradient(far) - before)
        terms += [np.abs(centre).sum() + np.abs(linear).sum()] * 2 + [np.abs(before).sum()]
    shares = [np.nan_to_num(np.hstack(family), posinf=0.0, neginf=0.0) for family in families]
    floors = TRAINING.noise * np.nan_to_num(total(comm, terms))
    volumes = patch.volume_shares(middle).T
    return [*map(_Family, shares, floors, [1.0] * 3), *(_Family(own[:, None], 0.0, TRAINING.volume) for own in volumes)]
