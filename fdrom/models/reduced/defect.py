"""What a sample misses at the centre, from a few instants on the whole mesh. The sample supplies the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Moves
from fdrom.base import Array, total
from fdrom.base.rounding import HALF_PRECISION, TINY
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.equations import Defect, ReducedEquations

SECOND_DIFFERENCE = np.sqrt(HALF_PRECISION)  # the step at which a difference of differences errs least


@dataclass(frozen=True)
class Anchoring:
    anchors: int = 6  # the most instants that are projected exactly, each on the whole mesh
    marks: int = 8  # random vectors, by whose products the instants' matrices are compared


ANCHORING = Anchoring()


def middle(basis: ReducedBasis) -> int:
    """The instant that stands for all."""
    return basis.point.system.count // 2 + 1


def _natural(basis: ReducedBasis, scaling: Scaling) -> Array:
    """A typical size for each coordinate."""
    controls = basis.point.system.controls.at(1, scaling.step_scales)
    return np.r_[np.full(basis.width - len(controls), scaling.length), controls]


def defect_of(sampled: ReducedEquations, scaling: Scaling, curvatures: Array) -> Defect:
    """An instant's sampled derivatives are nearly a mixture of the anchors'. It then misses that mixture of theirs."""
    basis = sampled.basis
    first = middle(basis) - 1
    random = np.random.default_rng(0).standard_normal((basis.width, ANCHORING.marks))
    vectors = _natural(basis, scaling)[:, None] * random
    marks = np.concatenate([sampled.derivatives(w)[:, : basis.size] @ vectors for w in range(len(sampled.windows))])
    marks /= np.linalg.norm(marks[first], axis=1)[:, None] + TINY
    anchors, mixture = sampled.comm.bcast(_anchors(marks.reshape(len(marks), marks[0].size), first))
    length = len(sampled.windows[0])
    rows = slice(sampled.summands.stop)
    missed = [
        basis.exact_derivatives(n + 1)[rows] - sampled.derivatives(n // length)[n % length, rows] for n in anchors
    ]
    return Defect(mixture, np.array(missed), curvatures)


def _anchors(marks: Array, first: int) -> tuple[list[int], Array]:
    """A few rows of which all are nearly mixtures, and each row's shares in them, which add up to one."""
    differences = np.nan_to_num(marks - marks[first])
    triangle, order = linalg.qr(differences.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > HALF_PRECISION * np.linalg.norm(marks[first]))
    others = order[: min(ANCHORING.anchors - 1, rank)]
    shares = np.linalg.lstsq(differences[others].T, differences.T)[0].T
    return [first, *others], np.column_stack([1 - shares.sum(axis=1), shares])


def missed_curvatures(sampled: ReducedEquations, scaling: Scaling, steps: Array | None) -> Array:
    """Those of a `Defect`. They make the Gauss-Newton Hessian exact, and a sum of squares too.

    A projection ties an instant's coordinates to its controls, so that whitened `steps` of those span all that matters.
    """
    basis = sampled.basis
    point = basis.point
    integrals = point.time_integrals
    if basis.projection is None or steps is None:
        directions = np.diag(_natural(basis, scaling))
    else:
        directions = np.vstack([basis.projection.sensitivities, basis.given(np.array([1]))[0]]) @ steps
    back = np.linalg.inv(directions[len(directions) - directions.shape[1] :])
    mesh = point.system.patch
    sides = [(mesh, basis.batches(mesh).moves), (sampled.patch, sampled.batches.moves)]
    missed = []
    for summand in range(sampled.patch.integral_count):
        counts_throughout = integrals.weights[0, summand] or summand in integrals.each
        n = middle(basis) if counts_throughout else point.system.count
        exact, seen = (_curvature(basis, patch, moves, n, summand, directions) for patch, moves in sides)
        missed.append(back.T @ np.nan_to_num(total(point.comm, exact - seen), posinf=0.0, neginf=0.0) @ back)
    return np.array(missed)


def _curvature(basis: ReducedBasis, patch: Assembler, moves: Moves, n: int, summand: int, directions: Array) -> Array:
    """This rank's share of one summand's second derivatives, between columns of coordinates."""
    unit = np.eye(patch.integral_count)[summand]
    read = {variable: move for variable, move in moves.items() if patch.reads(unit, variable)}
    used = np.flatnonzero(sum((directions[move.places].any(axis=0) for move in read.values()), np.zeros(1)))
    curvature = np.zeros((directions.shape[1],) * 2)
    if len(used):
        along = {variable: move.vectors @ directions[np.ix_(move.places, used)] for variable, move in read.items()}
        values = patch.restrict_all(basis.point.solve.instant(n).values)
        curvature[np.ix_(used, used)] = patch.curvature(values, along, unit, SECOND_DIFFERENCE)[0]
    return curvature
