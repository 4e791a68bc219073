"""The rows of the empirical quadrature: each cell's share of what one linearization leaves, at a few trial changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fdrom.assembly import assemble, hessians, per_cell
from fdrom.assembly.assembler import Assembler
from fdrom.assembly.batches import Batches
from fdrom.assembly.patch import Values
from fdrom.base import Array, Comm, stacked, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.scaling import RULES, Scaling
from fdrom.models.reduced.basis import ReducedBasis, ReducedTangents
from fdrom.models.reduced.defect import SECOND_DIFFERENCE, middle
from fdrom.reduction.newton import inverted


@dataclass(frozen=True)
class RowRules:
    instants: int = 16  # that give rows, so that the cost does not grow with their number
    few: int = 4  # the most instants for what costs more, and the least trials, so that a sample serves other steps too
    entries: int = 210  # of an instant's Hessian: all those of 20 controls. A sample has up to a cell for each row
    least_curvature: float = 1e-4  # of the scaled Lagrangian, so that a flat direction asks for no cells
    noise: float = 1e-10  # a family this far below its terms is the round-off of their differences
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
        # With these test functions, a residual counts by its effect on the state, in any units.
        self.tests = inverted(basis.exact_derivatives(middle(basis))[: basis.size, : basis.size]).T

    def rows(self, pool: Assembler, tolerance: float, aims_at_whole_mesh: bool) -> list[Rows]:
        """Otherwise they aim at the pool's own sums. `tolerance` is relative to each family's."""
        offered = self.basis.batches(pool)
        wanted = self.basis.batches(self.mesh) if aims_at_whole_mesh and pool is not self.mesh else None
        volumes = Rows.of(self.comm, pool.volume_shares(pool.restrict_all(self.point.last.values)), 0.0)
        return [
            *self._remainder_rows(offered, wanted, tolerance),
            self._curvature_rows(offered, wanted, tolerance),
            volumes._replace(tolerances=ROWS.volume * volumes.targets),
        ]

    def importance(self) -> Array:
        """The size of each own cell's shares, from few instants, one test function and two directions."""
        whole = self.basis.batches(self.mesh)
        random = np.random.default_rng(0)
        tests = self.tests @ random.standard_normal((self.basis.size, 1))
        mixtures = random.standard_normal((self.tangents.steps.shape[1], 2))
        curvatures = [self._curvature(whole, n, mixtures, np.triu_indices(2))[0] for n in self._few_instants]
        squares = np.zeros(self.mesh.owned_cells)
        for shares, noise in [*self._remainders(whole, tests, self._few_instants), (np.hstack(curvatures), 0.0)]:
            sizes = np.linalg.norm(shares, axis=1)
            if (summed := total(self.comm, sizes.sum())) > noise:
                squares += (sizes / summed) ** 2
        return np.sqrt(squares)

    @property
    def _few_instants(self) -> Array:
        return self.point.system.evenly_spaced(ROWS.few)

    def _remainder_rows(self, offered: Batches, wanted: Batches | None, tolerance: float) -> Iterator[Rows]:
        instants = self.point.system.evenly_spaced(ROWS.instants)
        instants = np.resize(instants, max(len(instants), ROWS.few))
        families = self._remainders(offered, self.tests, instants)
        sums = families if wanted is None else self._remainders(wanted, self.tests, instants, by_cell=False)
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
        self, batches: Batches, mixed: Array, instants: Array, by_cell: bool = True
    ) -> list[tuple[Array, float]]:
        """The residual's nonlinear remainder, and how its linearization varies between instants, if there are several.

        Each comes with the size of a sum that is round-off. `mixed` combines the vectors into test functions.
        """
        patch = batches.patch
        tests = stacked([batches.unknown[state].along(mixed) for state in patch.states])

        def residual(values: Values, z: Array | None = None) -> Array:
            if z is not None:
                values = values | {
                    variable: values[variable] + move.along(z) for variable, move in batches.moves.items()
                }
            return (
                per_cell.residual(patch, values, tests) if by_cell else assemble.residual(patch, values)[None] @ tests
            )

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
        noise = ROWS.noise * float(np.nan_to_num(total(self.comm, terms)))
        return [(_finite(np.hstack(family)), noise) for family in (remainders, variations) if family]

    def _curvature_rows(self, offered: Batches, wanted: Batches | None, tolerance: float) -> Rows:
        """Entries of the Hessian between the tangents, each relative to those on the diagonal."""
        count = self.tangents.steps.shape[1]
        first, second = np.triu_indices(count)
        # With many controls: the diagonal, then the entries between the steps that the state feels most, the last ones.
        kept = np.sort(np.lexsort((-first, first != second))[: max(ROWS.entries, count)])
        pairs = (first[kept], second[kept])
        each = np.eye(count)
        shares, sums = zip(*(self._curvature(offered, n, each, pairs) for n in self._few_instants), strict=True)
        if wanted is not None:
            sums = tuple(self._curvature(wanted, n, each, None)[1] for n in self._few_instants)
        summed = total(self.comm, sums)
        sizes = np.abs(np.diagonal(summed, axis1=1, axis2=2))
        sizes = np.maximum(sizes, max(np.median(sizes.max(axis=0)), ROWS.least_curvature / self.point.system.count))
        tolerances = tolerance * np.sqrt(sizes[:, pairs[0]] * sizes[:, pairs[1]]) / 2
        return Rows(np.hstack(shares), summed[:, pairs[0], pairs[1]].ravel(), tolerances.ravel())

    def _curvature(self, batches: Batches, n: int, mixtures: Array, pairs: Pair | None) -> Pair:
        """Of the adjoint's term between mixtures of the tangents: the cells' shares in `pairs`, and this rank's sum."""
        point = self.point
        patch = batches.patch
        values = patch.restrict_all(point.with_adjoint(point.solve.instant(n), point.adjoints[n] @ self.factors))
        directions = self.basis.along(self.tangents, n) @ mixtures
        along = {variable: move.along(directions) for variable, move in batches.moves.items()}
        no_summand = np.zeros(patch.integral_count)
        if pairs is None:
            return np.zeros(0), _finite(hessians.curvature(patch, values, along, no_summand, PRECISION.difference)[0])
        shares, summed = per_cell.curvature(patch, values, along, no_summand, PRECISION.difference, pairs)
        return _finite(shares), _finite(summed[0])


def _finite(array: Array) -> Array:
    """A trial may leave a form's domain in some cells. Those then have no share."""
    return np.nan_to_num(array, posinf=0.0, neginf=0.0)
