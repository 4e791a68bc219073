"""The rows of the empirical quadrature: each cell's share of what one linearization leaves, at a few trial changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Moves
from fdrom.assembly.patch import Values
from fdrom.base import Array, Comm, stacked, total
from fdrom.base.rounding import HALF_PRECISION
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.scaling import RULES, Scaling
from fdrom.models.reduced.basis import ReducedBasis, ReducedTangents
from fdrom.models.reduced.defect import SECOND_DIFFERENCE, middle
from fdrom.reduction.newton import inverted


@dataclass(frozen=True)
class RowRules:
    instants: int = 16  # that give rows, so that the cost does not grow with their number
    few: int = 4  # the most instants for the importance; and the least trials, so that a sample serves other steps too
    entries: int = 210  # of the Hessian: all those of 20 controls. A sample has up to a cell for each row
    least_curvature: float = 1e-4  # of the scaled Lagrangian, below which a direction is flat, and needs no cells
    volume: float = 0.1  # its relative tolerance; it keeps the sample spread over the mesh


ROWS = RowRules()
Pair = tuple[Array, Array]


class Rows(NamedTuple):
    """`shares` has a row for each cell. Weighted, each column must sum to its target, within its tolerance."""

    shares: Array
    targets: Array
    tolerances: Array

    @classmethod
    def of(cls, comm: Comm, values: Array, tolerance: Array | float) -> "Rows":
        shares = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return cls(shares, total(comm, shares.sum(axis=0)), np.broadcast_to(tolerance, shares.shape[1]))


class Trials:
    """Changes along the tangents, at a few instants. `factors` weigh the integrals in the Lagrangian."""

    def __init__(self, basis: ReducedBasis, tangents: ReducedTangents, factors: Array, scaling: Scaling) -> None:
        self.basis = basis
        self.point = basis.point
        self.comm = basis.point.comm
        self.mesh = basis.point.system.patch
        self.tangents = tangents
        self.factors = factors
        self.scaling = scaling
        self._batches = cache(basis.batches)
        # With these test functions, a residual counts by its effect on the state, in any units.
        self.tests = inverted(basis.exact_derivatives(middle(basis))[: basis.size, : basis.size]).T

    def rows(self, pool: Assembler, tolerance: float) -> tuple[list[Rows], Array | None]:
        """`tolerance` is relative to each family's sums. The rows of the Hessian give it too, between the tangents.

        Where the whole mesh corrects the model, the sample serves mainly for the Hessian, and aims at the pool's sums.
        Elsewhere it decides the values of long steps too, and must reproduce the whole mesh's sums over such steps.
        """
        volumes = Rows.of(self.comm, pool.volume_shares(pool.restrict_all(self.point.last.values)), 0.0)
        rows = [*self._trial_rows(pool, tolerance), volumes._replace(tolerances=ROWS.volume * volumes.targets)]
        if not self.basis.is_single:
            return rows, None
        own, curvature = self._curvature_rows(pool, self.factors, tolerance)
        rows.append(own)
        # A constraint may have no multiplier only for now. On a large mesh, rows for it cost less than a failed sample.
        if pool is not self.mesh and (constraints := self._mixed_constraints()) is not None:
            rows.append(self._curvature_rows(pool, constraints, tolerance)[0])
        return rows, curvature

    def importance(self) -> Array:
        """The size of each own cell's shares, from few instants, one test function and two directions."""
        random = np.random.default_rng(0)
        tests = self.tests @ random.standard_normal((self.basis.size, 1))
        mixtures = random.standard_normal((self.tangents.steps.shape[1], 2))
        curvatures = [
            self._curvature(self.mesh, n, self.factors, mixtures, np.triu_indices(2))[0] for n in self._few_instants
        ]
        squares = np.zeros(self.mesh.owned_cells)
        for shares, noise in [*self._remainders(self.mesh, tests, self._few_instants), (np.hstack(curvatures), 0.0)]:
            sizes = np.linalg.norm(shares, axis=1)
            if (summed := total(self.comm, sizes.sum())) > noise:
                squares += (sizes / summed) ** 2
        return np.sqrt(squares)

    @property
    def _few_instants(self) -> Array:
        return self.point.system.evenly_spaced(ROWS.few)

    def _mixed_constraints(self) -> Array | None:
        """Factors on the integrals; None if no constraint reads a state."""
        point = self.point
        whole = point.time_integrals.whole[1:]
        mixture = np.random.default_rng(0).choice([-1, 1], len(whole)) / point.scales[whole] @ point.by_integrals[1:]
        reads_states = point.step.reads_states(np.abs(point.time_integrals.on_summands(mixture)).sum(axis=0))
        return mixture if reads_states else None

    def _trial_rows(self, pool: Assembler, tolerance: float) -> Iterator[Rows]:
        instants = self.point.system.evenly_spaced(ROWS.instants)
        instants = np.resize(instants, max(len(instants), ROWS.few))

        def found(patch: Assembler, by_cell: bool) -> list[tuple[Array, float]]:
            families = self._remainders(patch, self.tests, instants, by_cell)
            if not self.basis.is_single:
                families.append(self._gradient_changes(patch, instants, by_cell))
            return families

        families = found(pool, by_cell=True)
        sums = families if self.basis.is_single or pool is self.mesh else found(self.mesh, by_cell=False)
        for (shares, noise), (whole, _) in zip(families, sums, strict=True):
            targets = total(self.comm, whole.sum(axis=0))
            if (size := np.linalg.norm(targets)) > noise:
                yield Rows(shares, targets, np.full(len(targets), tolerance * size / np.sqrt(len(targets))))

    def _trial(self, number: int, n: int) -> Array:
        """The coordinates of a random change of natural size."""
        steps = self.tangents.steps
        mixture = np.random.default_rng(number).standard_normal(steps.shape[1])
        mixture /= np.linalg.norm(mixture)
        # A control that the state hardly feels must not go far beyond its natural step.
        mixture /= max(1.0, np.abs(steps @ mixture / self.scaling.step_scales).max() / RULES.longest)
        return self.basis.along(self.tangents, n) @ mixture

    def _remainders(
        self, patch: Assembler, mixed: Array, instants: Array, by_cell: bool = True
    ) -> list[tuple[Array, float]]:
        """The residual's nonlinear remainder, and how its linearization varies between instants, if there are several.

        Each comes with the size of a sum that is round-off. `mixed` combines the vectors into test functions.
        """
        batches = self._batches(patch)
        tests = stacked([batches.unknown[state].along(mixed) for state in patch.states])

        def residual(values: Values, z: Array | None = None) -> Array:
            if z is not None:
                values = _moved(values, batches.moves, z)
            return patch.residual_shares(values, tests) if by_cell else patch.residual(values)[None] @ tests

        @cache
        def centre(n: int) -> tuple[Values, Array]:
            values = patch.restrict_all(self.point.solve.instant(n).values)
            return values, residual(values)

        def linear(n: int, z: Array) -> Array:
            values, unmoved = centre(n)
            return (residual(values, SECOND_DIFFERENCE * z) - unmoved) / SECOND_DIFFERENCE

        remainders = []
        variations = []
        terms = 0.0
        for number, n in enumerate(instants):
            z = self._trial(number, n)
            values, unmoved = centre(n)
            change = linear(n, z)
            remainders.append(residual(values, z) - unmoved - change)
            if n != middle(self.basis):
                variations.append(change - linear(middle(self.basis), z))
            terms += np.abs(unmoved).sum() + np.abs(change).sum()
        noise = HALF_PRECISION * float(np.nan_to_num(total(self.comm, terms)))
        return [(_finite(np.hstack(family)), noise) for family in (remainders, variations) if family]

    def _gradient_changes(self, patch: Assembler, instants: Array, by_cell: bool) -> tuple[Array, float]:
        """Those of the adjoint's term by y, over each trial; and the size of a sum that is round-off."""
        point = self.point
        batches = self._batches(patch)
        along = {state: batches.unknown[state].along(np.eye(self.basis.size)) for state in patch.states}
        no_summand = np.zeros(patch.integral_count)

        def gradient(values: Values) -> Array:
            if by_cell:
                return patch.gradient_shares(values, no_summand, along)
            gradients = patch.gradients(values, no_summand, list(along))
            return np.sum([gradients[state] @ along[state] for state in along], axis=0)[None]

        changes = []
        terms = 0.0
        for number, n in enumerate(instants):
            values = patch.restrict_all(point.with_adjoint(point.solve.instant(n), point.adjoint(self.factors, n)))
            before = gradient(values)
            changes.append(gradient(_moved(values, batches.moves, self._trial(number, n))) - before)
            terms += np.abs(before).sum()
        return _finite(np.hstack(changes)), HALF_PRECISION * float(np.nan_to_num(total(self.comm, terms)))

    def _curvature_rows(self, pool: Assembler, factors: Array, tolerance: float) -> tuple[Rows, Array]:
        """Entries of a single instant's Hessian between the tangents, each relative to those on the diagonal."""
        count = self.tangents.steps.shape[1]
        first, second = np.triu_indices(count)
        # With many controls: the diagonal, then the entries between the steps that the state feels most, the last ones.
        kept = np.sort(np.lexsort((-first, first != second))[: max(ROWS.entries, count)])
        pairs = (first[kept], second[kept])
        shares, summed = self._curvature(pool, 1, factors, np.eye(count), pairs)
        curvature = total(self.comm, summed)
        sizes = np.abs(np.diag(curvature[0]))
        sizes = np.maximum(sizes, max(np.median(sizes), ROWS.least_curvature))
        tolerances = tolerance * np.sqrt(sizes[pairs[0]] * sizes[pairs[1]]) / 2  # each stands twice in the matrix
        return Rows(shares, curvature[0][pairs], tolerances), curvature

    def _curvature(self, patch: Assembler, n: int, factors: Array, mixtures: Array, pairs: Pair) -> Pair:
        """Of the Lagrangian between mixtures of the tangents: the cells' shares in `pairs`, and this rank's sum."""
        point = self.point
        values = patch.restrict_all(point.with_adjoint(point.solve.instant(n), point.adjoint(factors, n)))
        directions = self.basis.along(self.tangents, n) @ mixtures
        along = {variable: move.along(directions) for variable, move in self._batches(patch).moves.items()}
        # The defect of many instants has their summands' curvature.
        loads = point.time_integrals.on_summands(factors)[n - 1] * self.basis.is_single
        shares, summed = patch.curvature_shares(values, along, loads, PRECISION.difference, pairs)
        return _finite(shares), _finite(summed)


def _moved(values: Values, moves: Moves, z: Array) -> Values:
    return values | {variable: values[variable] + move.along(z) for variable, move in moves.items()}


def _finite(array: Array) -> Array:
    """A trial may leave a form's domain in some cells. Those then have no share."""
    return np.nan_to_num(array, posinf=0.0, neginf=0.0)
