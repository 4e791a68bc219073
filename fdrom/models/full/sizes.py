"""How large the outputs are as the state makes them up, whatever constant is added to them."""

from typing import NamedTuple

import numpy as np

from fdrom.base import Array, total
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.point import FullPoint
from fdrom.pde.system import System

SHORTEST = 1e-3  # a natural step is at least this share of the state


class Along(NamedTuple):
    """For a step: the Lagrangian's second derivative; and what the state's change would do to the objective if nothing
    cancelled, plus a little of the objective's size."""

    curvature: float
    uncancelled: float


def state_terms(point: FullPoint) -> Array:
    """For each output, Σ |∂output/∂uᵢ · uᵢ|; and in a second row, the same with each field less its mean."""
    integrals = point.time_integrals
    terms = np.zeros((2, *integrals.weights.shape))
    for instant in point.solve.instants():
        sizes = np.abs([instant.u, _centred(point.step, instant.u)])
        terms[:, instant.number - 1] = sizes @ np.abs(instant.state_gradients)
    rows = []
    for own in total(point.comm, terms):
        whole = np.abs(point.by_integrals) @ np.abs(integrals.integrals(own))
        rows.append(integrals.joined(whole, own[:, integrals.each]))
    return np.array(rows)


def _centred(system: System, u: Array) -> Array:
    centred = u.copy()
    for field in system.by_field(centred):
        summed, count = total(system.comm, np.array([field.sum(), len(field)]))
        field -= summed / count
    return centred


def varying_size(point: FullPoint) -> float:
    """That of the state with each field less its mean."""
    centred = ((n, _centred(point.step, point.states[n])[:, None]) for n in point.system.numbers)
    return float(np.sqrt(point.solve.gram(centred)[0, 0]))


def varying_share(point: FullPoint) -> float:
    """The share of the state's size that is no offset. A constant state does not tell, and counts in full.

    A difference over a step as long as an offset would be far too long for what is nonlinear in the rest.
    """
    varying = varying_size(point)
    if varying <= PRECISION.tight * point.state_size:
        return 1.0
    return float(np.clip(varying / point.state_size, SHORTEST, 1.0))


def along(point: FullPoint, step: Array, multipliers: Array) -> Along:
    """The step is of natural size."""
    system = point.system
    steps = step[:, None]
    lagrangian = point.lagrangian(multipliers)
    objective = point.time_integrals.on_summands(np.abs(point.by_integrals[0]))
    share = varying_share(point)
    curvature = terms = 0.0
    for instant, change, directions in point.tangents.sweep(steps):
        n = instant.number
        with system.counters.doing("Hessian"):
            inputs = point.with_adjoint(instant, lagrangian.adjoint(n))
            summed = system.patch.curvature(inputs, directions, lagrangian.loads[n - 1], share * PRECISION.difference)
        curvature += summed[0, 0, 0]
        by_state = np.abs(instant.state_gradients) @ objective[n - 1]
        terms += by_state @ (np.abs(change[:, 0]) + SHORTEST * np.abs(instant.u))
    curvature, terms = total(point.comm, np.array([curvature, terms]))
    lifting = system.lifting_curvature(point.x, lagrangian.adjoint, share * steps)[:, 0] / share
    curvature += system.controls.spread.dot(step, lifting + point.outer_products(multipliers, step))
    uncancelled = (terms + SHORTEST * abs(point.outputs[0])) / point.scales[0]
    return Along(float(curvature) if np.isfinite(curvature) else 0.0, float(uncancelled))
