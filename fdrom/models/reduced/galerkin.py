"""The Galerkin model: state = centre + basis · y + lifting · δ, at controls = centre + δ.

With weights, it is evaluated on the sampled cells alone and touches no array of full length. Given the `exact`
linearization at the centre, only the remainder beyond it is sampled, so values and gradients there are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial

import numpy as np

from fdrom.assembly.assembler import Assembler
from fdrom.assembly.patch import Values
from fdrom.base import Array, SolveError, split, stacked, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.reduction.basis import Basis
from fdrom.reduction.newton import Inverse, inverted, newton

SINGULAR = 1e-11  # a reduced Jacobian's least singular value, over its largest


@dataclass(frozen=True)
class Linearization:
    """The reduced residual stacked on the integrals (`values`), and their derivatives by y and by δ."""

    values: Array
    by_state: Array
    by_controls: Array

    @property
    def size(self) -> int:
        return self.by_state.shape[1]

    @property
    def jacobian(self) -> Array:
        return self.by_state[: self.size]

    @property
    def integrals(self) -> Array:
        return self.values[self.size :]

    @cached_property
    def sensitivities(self) -> Array:
        return -solve_reduced(self.jacobian, self.by_controls[: self.size])

    @cached_property
    def adjoints(self) -> Array:
        return solve_reduced(self.jacobian.T, self.by_state[self.size :].T)

    @property
    def gradients(self) -> Array:
        return self.by_controls[self.size :] + self.by_state[self.size :] @ self.sensitivities

    def plus(self, other: "Linearization", factor: float = 1.0) -> "Linearization":
        return Linearization(*(getattr(self, f.name) + factor * getattr(other, f.name) for f in fields(self)))

    @classmethod
    def projected(cls, point: FullPoint, basis: Basis) -> "Linearization":
        """At the centre, from the full model's matrices."""
        direct = total(point.comm, point.last_adjoints.T @ point.last.forcing[1]) + point.integral_gradients
        return cls(point.integrals, np.zeros((len(direct), 0)), direct).extended(point, basis)

    def extended(self, point: FullPoint, basis: Basis) -> "Linearization":
        """The same at the centre, for a basis that has gained vectors."""
        comm = point.comm
        known = self.size
        new = basis.between(self.size, basis.size)
        jacobian = extended_jacobian(point, basis, self.jacobian)
        forcing = total(comm, point.last.forcing[1].T @ new).T
        integrals = np.hstack([self.by_state[known:], total(comm, point.last.state_gradients.T @ new)])
        return Linearization(
            np.r_[np.zeros(basis.size), self.integrals],
            np.vstack([jacobian, integrals]),
            np.vstack([self.by_controls[:known], forcing, self.by_controls[known:]]),
        )


def extended_jacobian(point: FullPoint, basis: Basis, known: Array) -> Array:
    """The projection of the centre's Jacobian, from that on the basis's first vectors."""
    old = basis.between(0, len(known))
    new = basis.between(len(known), basis.size)
    times = partial(point.step.jacobian_blocks, point.last.values)
    rows = old.projected(partial(times, transpose=True), new).T if old.size else np.zeros((new.size, 0))
    return np.hstack([np.vstack([known, total(point.comm, rows)]), total(point.comm, basis.projected(times, new))])


def solve_reduced(matrix: Array, right: Array) -> Array:
    try:
        solution = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError as error:
        raise SolveError("the reduced Jacobian is singular") from error
    if not np.isfinite(solution).all():
        raise SolveError("the reduced model is not finite")
    return solution


class Galerkin:
    def __init__(self, point: FullPoint, basis: Basis, patch: Assembler, exact: Linearization | None = None) -> None:
        system = point.step
        self.patch = patch
        self.exact = exact
        self.comm = system.comm
        self.counters = system.counters
        self.states = patch.states
        self.size = basis.size
        self.count = len(point.x)
        self.centre = patch.restrict_all(point.last.values)
        self.basis = basis.with_rows(patch.restrict_state)
        self.moves = patch.restrict_all(system.controls.directions(np.eye(self.count)))
        if system.has_lifting:
            lifted = enumerate(split(point.last.forcing[0], [len(block) for block in basis.blocks]))
            self.moves |= {self.states[number]: patch.restrict_state(number, rows) for number, rows in lifted}

    def inputs(self, y: Array, delta: Array) -> Values:
        return {terminal: self.centre[terminal] + change for terminal, change in self.directions(y, delta).items()}

    def directions(self, states: Array, steps: Array) -> Values:
        directions = {terminal: move @ steps for terminal, move in self.moves.items()}
        changes = zip(self.states, self.basis.parts(states), strict=True)
        return directions | {state: directions.get(state, 0.0) + change for state, change in changes}

    def _sampled_residual(self, inputs: Values) -> Array:
        return total(self.comm, self.patch.residual(inputs) @ self.basis)

    def _sampled_jacobian(self, inputs: Values) -> Array:
        def times(number: int, columns: Array) -> dict[int, Array]:
            return self.patch.residual_derivative(inputs, {self.states[number]: columns})

        return total(self.comm, self.basis.projected(times, self.basis))

    def _gradients(self, inputs: Values, factors: Array) -> tuple[Array, Array]:
        """This rank's share of the Lagrangian's, by y and by δ."""
        by = self.patch.gradients(inputs, factors, list(self.centre))
        by_state = stacked([by[state] for state in self.states])
        return by_state @ self.basis, np.sum([by[key] @ move for key, move in self.moves.items()], axis=0)

    def _sampled(self, inputs: Values) -> Linearization:
        gradients = [self._gradients(inputs, unit) for unit in np.eye(self.patch.integral_count)]
        by_state, by_controls = zip(*gradients, strict=True)
        forcing = self.basis.tested(self.patch.residual_derivative(inputs, self.moves), (self.count,))
        return Linearization(
            np.r_[self._sampled_residual(inputs), total(self.comm, self.patch.integrals(inputs))],
            np.vstack([self._sampled_jacobian(inputs), total(self.comm, by_state)]),
            total(self.comm, np.vstack([forcing, by_controls])),
        )

    @cached_property
    def _defect(self) -> Linearization:
        """What the sample misses of the exact linearization."""
        rows = self.size + self.patch.integral_count
        exact = self.exact
        if exact is None or self.patch.weights is None:
            return Linearization(np.zeros(rows), np.zeros((rows, self.size)), np.zeros((rows, self.count)))
        return exact.plus(self._sampled(self.centre), -1)

    def _missed(self, y: Array, delta: Array) -> Array:
        return self._defect.values + self._defect.by_state @ y + self._defect.by_controls @ delta

    def residual(self, y: Array, delta: Array) -> Array:
        return self._sampled_residual(self.inputs(y, delta)) + self._missed(y, delta)[: self.size]

    def jacobian(self, y: Array, delta: Array) -> Array:
        return self._sampled_jacobian(self.inputs(y, delta)) + self._defect.jacobian

    def linearize(self, y: Array, delta: Array) -> Linearization:
        with self.counters.doing("reduced solves"):
            own = self._sampled(self.inputs(y, delta))
            defect = self._defect
        return own.plus(replace(defect, values=self._missed(y, delta)))

    def solve(
        self, delta: Array, y: Array, tolerance: float, jacobian: Array | None = None, offset: Array | float = 0.0
    ) -> Array:
        """Solves residual + offset = 0 from `y`, to an error in the state's norm. `jacobian` is one from nearby."""
        self.counters.counts["reduced_solves"] += 1

        def residual(y: Array) -> Array:
            return self.residual(y, delta) + offset

        def linearize(y: Array) -> Inverse:
            return inverted(self.jacobian(y, delta)).dot

        with self.counters.doing("reduced solves"):
            return newton(residual, linearize, y, tolerance, None if jacobian is None else inverted(jacobian).dot)

    def with_adjoint(self, y: Array, delta: Array, adjoint: Array) -> Values:
        return self.inputs(y, delta) | dict(zip(self.patch.adjoints, self.basis.parts(adjoint), strict=True))

    def curvature(self, y: Array, delta: Array, linear: Linearization, factors: Array, steps: Array) -> Array:
        """`curvature.summed` between the columns of `steps`."""
        inputs = self.with_adjoint(y, delta, linear.adjoints @ factors)
        with self.counters.doing("Hessian"):
            directions = self.directions(linear.sensitivities @ steps, steps)
            return total(self.comm, self.patch.curvature(inputs, directions, factors, PRECISION.difference))

    def hessian_product(self, linear: Linearization, factors: Array, steps: Array) -> Callable[[Array], Array]:
        """At the centre, the Lagrangian's `curvature` times a vector. Each product is one sweep over the cells."""
        adjoint = linear.adjoints @ factors

        def gradient(delta: Array) -> Array:
            by_state, direct = self._gradients(self.with_adjoint(linear.sensitivities @ delta, delta, adjoint), factors)
            return total(self.comm, (by_state @ linear.sensitivities + direct) @ steps)

        centre = cache(lambda: gradient(np.zeros(self.count)))

        def product(vector: Array) -> Array:
            with self.counters.doing("Hessian"):
                return (gradient(PRECISION.difference * steps @ vector) - centre()) / PRECISION.difference

        return product
