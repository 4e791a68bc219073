"""What a sample misses at the centre, from a few instants on the whole mesh. The sample supplies the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Moves
from fdrom.assembly.patch import Values
from fdrom.base import Array, total
from fdrom.base.rounding import HALF_PRECISION, TINY
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.basis import ReducedBasis
from fdrom.models.reduced.equations import Defect, ReducedEquations

SECOND_DIFFERENCE = np.sqrt(HALF_PRECISION)  # the step at which a difference of differences errs least


@dataclass(frozen=True)
class Anchoring:
    anchors: int = 6  # the most instants that are projected exactly, each on the whole mesh


ANCHORING = Anchoring()


def middle(basis: ReducedBasis) -> int:
    """The instant that stands for all."""
    return basis.point.system.count // 2 + 1


def _natural(basis: ReducedBasis, scaling: Scaling) -> Array:
    """A typical size for each coordinate."""
    controls = basis.point.system.controls.at(1, scaling.step_scales)
    return np.r_[np.full(basis.width - len(controls), scaling.length), controls]


def defect_of(sampled: ReducedEquations, scaling: Scaling) -> Defect:
    """An instant's sampled derivatives are nearly a mixture of the anchors'. It then misses that mixture of theirs."""
    basis = sampled.basis
    first = middle(basis) - 1
    # The instants' matrices are compared by their products with a random vector for each anchor.
    random = np.random.default_rng(0).standard_normal((basis.width, ANCHORING.anchors))
    vectors = _natural(basis, scaling)[:, None] * random
    marks = np.concatenate([sampled.derivatives(w)[:, : basis.size] @ vectors for w in range(len(sampled.windows))])
    marks /= np.linalg.norm(marks[first], axis=1)[:, None] + TINY
    anchors, mixture = sampled.comm.bcast(_anchors(marks.reshape(len(marks), marks[0].size), first))
    places = [(number, place) for number, window in enumerate(sampled.windows) for place in range(len(window))]
    rows = slice(sampled.summands.stop)
    missed = [
        basis.exact_derivatives(n + 1)[rows] - sampled.derivatives(places[n][0])[places[n][1], rows] for n in anchors
    ]
    # A single instant takes its values from the whole mesh, and is better without exact summands. A force's curvature
    # nearly cancels with that of its adjoint's term, cell by cell, so the two are best sampled together.
    curvatures = None if basis.is_single else _missed_curvatures(sampled, scaling)
    return Defect(mixture, np.array(missed), curvatures)


def _anchors(marks: Array, first: int) -> tuple[list[int], Array]:
    """A few rows of which all are nearly mixtures, and each row's shares in them, which add up to one."""
    differences = np.nan_to_num(marks - marks[first])
    triangle, order = linalg.qr(differences.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > HALF_PRECISION * np.linalg.norm(marks[first]))
    others = order[: min(ANCHORING.anchors - 1, rank)]
    shares = np.linalg.lstsq(differences[others].T, differences.T)[0].T
    return [first, *others], np.column_stack([1 - shares.sum(axis=1), shares])


def _missed_curvatures(sampled: ReducedEquations, scaling: Scaling) -> Array:
    """The summands', which make a sum of squares exact."""
    basis = sampled.basis
    point = basis.point
    integrals = point.time_integrals
    natural = _natural(basis, scaling)
    whole = basis.batches(point.system.patch)
    missed = []
    for summand in range(sampled.patch.integral_count):
        counts_throughout = integrals.weights[0, summand] or summand in integrals.each
        values = point.solve.instant(middle(basis) if counts_throughout else point.system.count).values
        exact = _curvature(point.system.patch, whole.moves, values, summand, natural)
        missed.append(exact - _curvature(sampled.patch, sampled.batches.moves, values, summand, natural))
    return np.nan_to_num(total(point.comm, missed), posinf=0.0, neginf=0.0)


def _curvature(patch: Assembler, moves: Moves, values: Values, summand: int, natural: Array) -> Array:
    """This rank's share of one summand's second derivatives by the coordinates, whose `natural` sizes are given."""
    unit = np.eye(patch.integral_count)[summand]
    read = {variable: move for variable, move in moves.items() if patch.reads(unit, variable)}
    places = np.concatenate([np.zeros(0, int), *(move.places for move in read.values())])
    curvature = np.zeros((len(natural),) * 2)
    if len(places):
        along = {variable: move.along(np.diag(natural)[:, places]) for variable, move in read.items()}
        curvature[np.ix_(places, places)] = patch.curvature(patch.restrict_all(values), along, unit, SECOND_DIFFERENCE)[
            0
        ]
    return curvature / np.outer(natural, natural)


class MissedCurvature:
    """What a sample missed of a single instant's Hessian at one centre, to be added back at later ones.

    The residual's part goes with the adjoint, which may shrink by orders of magnitude in one step. So each part is
    scaled by how much of it the sample still sees.
    """

    def __init__(self, exact: Array, sampled: Array) -> None:
        self.missed = _parts(exact - sampled)
        self.seen = _parts(sampled)

    def added_to(self, sampled: Array, steps: Array) -> Array:
        """The parts are compared between whitened `steps`."""
        then = steps.T @ self.seen @ steps
        now = steps.T @ _parts(sampled) @ steps
        shares = (now * then).sum(axis=(1, 2)) / ((then * then).sum(axis=(1, 2)) + TINY)
        residual, summands = np.clip(shares, -2, 2)[:, None, None] * self.missed
        return sampled + np.array([residual + summands, summands])


def _parts(curvature: Array) -> Array:
    return np.array([curvature[0] - curvature[1], curvature[1]])
