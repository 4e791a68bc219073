"""How large the outputs are as the state makes them up, whatever constant is added to them."""

import numpy as np

from fdrom.base import Array, total
from fdrom.base.trajectory_store import Track
from fdrom.models.full.point import FullPoint
from fdrom.pde.system import System

SHORTEST = 1e-3  # a natural step is at least this share of the state
LEAST_VALUE = 1e-4  # a size is at least this share of what makes it up, so that zero has one


def state_terms(point: FullPoint) -> Array:
    """For each output, Σ |∂output/∂uᵢ · uᵢ|; and in a second row, the same with each field less its mean."""
    integrals = point.time_integrals
    terms = np.zeros((2, *integrals.weights.shape))
    for instant in point.solve.instants():
        sizes = np.abs([instant.u, _centred(point.step, instant.u)])
        terms[:, instant.number - 1] = sizes @ np.abs(instant.state_gradients)
    rows = []
    for own in point.system.total(terms):
        hidden = point.replayed.sizes if point.replayed else 0.0
        whole = np.abs(point.by_integrals) @ (np.abs(integrals.integrals(own)) + hidden)
        rows.append(integrals.joined(whole, own[:, integrals.each]))
    return np.array(rows)


def _centred(system: System, u: Array) -> Array:
    centred = u.copy()
    for field in system.by_field(centred):
        summed, count = total(system.comm, np.array([field.sum(), len(field)]))
        field -= summed / count
    return centred


def uncancelled(point: FullPoint, changes: Track) -> float:
    """What these changes of state would do to the objective if nothing cancelled, plus a little of its size."""
    objective = point.time_integrals.on_summands(np.abs(point.by_integrals[0]))
    terms = 0.0
    for instant in point.solve.instants():
        n = instant.number
        by_state = np.abs(instant.state_gradients) @ objective[n - 1]
        terms += by_state @ (np.abs(changes[n][:, 0]) + SHORTEST * np.abs(instant.u))
    return float(point.system.total(terms) + SHORTEST * abs(point.outputs[0]))
