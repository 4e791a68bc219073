"""Solves a flow from afar: by way of degree one, by continuation in the viscosity, and trimmed to a wanted lift."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

import fdrom
from fdrom.arrays import Array
from fdrom_euler.conditions import STEEPEST, Condition
from fdrom_euler.flow import Flow, Forces
from fdrom_euler.wing import Shape, Wing


@dataclass(frozen=True)
class Continuation:
    """A flow with shocks is first solved with added viscosity, whose `level` is then lowered to zero."""

    strength: float = 9.0  # a level of one adds so many times the shock viscosity,
    background: float = 0.03  # and this viscosity everywhere, since the free stream gives the sensor nothing to find
    cold_levels: tuple[float, ...] = (1.0, 3.0)  # from the free stream; the second is tried if the first fails
    warm_level: float = 0.3  # from a nearby flow, whose shock has only to move; from here, zero is tried next
    decrease: float = 0.3  # above that, the next level is this share of the last
    shortest_step: float = 0.02  # if so small a decrease fails, the flow is taken to have no steady solution


@dataclass(frozen=True)
class Trimming:
    """The search for the angle of attack that gives a lift."""

    most_solves: int = 25  # enough to turn through all allowed angles from zero, and then converge
    tolerance: float = 1e-7  # of the lift coefficient, so that the design starts nearly feasible
    longest_turn: float = 1.0  # degrees in one solve, so that the last flow is a good first guess


CONTINUATION = Continuation()
TRIMMING = Trimming()


class PointCloud(NamedTuple):
    """A flow's states at the centres of all cells, as a first guess on another mesh."""

    points: Array
    states: Array

    @classmethod
    def of(cls, flow: Flow) -> "PointCloud":
        parts = flow.mesh.comm.allgather([part.dat.data_ro for part in _at_centres(flow)])
        return cls(*(np.vstack(column) for column in zip(*parts, strict=True)))

    def fill(self, flow: Flow) -> None:
        centres, states = _at_centres(flow)
        states.dat.data[:] = self.states[KDTree(self.points).query(centres.dat.data_ro)[1]]
        flow.state.interpolate(states)


def _at_centres(flow: Flow) -> list[fd.Function]:
    fields = (fd.SpatialCoordinate(flow.mesh), flow.state)
    return [fd.Function(fd.VectorFunctionSpace(flow.mesh, "DG", 0, dim=len(f))).interpolate(f) for f in fields]


def solved(wing: Wing, flow: Flow, shape: str, is_warm: bool = False, guess: PointCloud | None = None) -> Forces:
    """The flow at its condition, around the wing as it stands. If it `is_warm`, its state is that of one nearby."""
    try:
        forces = solved_at_its_angle(wing, flow, is_warm, guess)
        return forces if flow.condition.lift is None else _trimmed(wing, flow, forces, flow.condition.lift)
    except fdrom.SolveError as error:
        where = f"the flow around {shape} cannot be solved at {flow.condition.label}"
        cause = f": {error}" if error.__cause__ is None else ""  # the solver's own account is for a user's equation
        raise fdrom.SolveError(f"{where}{cause}. {flow.advice}") from error


def solved_at_its_angle(wing: Wing, flow: Flow, is_warm: bool, guess: PointCloud | None = None) -> Forces:
    """At the present angle."""
    if not flow.shocks:
        if guess is not None:
            guess.fill(flow)
        return flow.solve() if is_warm or flow.options.degree == 1 else _through_degree_one(flow)
    try:
        if is_warm or _started_coarsely(wing, flow, guess):
            with suppress(fdrom.SolveError):
                return _continued(flow, CONTINUATION.warm_level)
        for level in CONTINUATION.cold_levels[:-1]:
            flow.reset()
            with suppress(fdrom.SolveError):
                return _continued(flow, level)
        flow.reset()
        return _continued(flow, CONTINUATION.cold_levels[-1])
    finally:
        _add_viscosity(flow, 0.0)


def _present(flow: Flow) -> Condition:
    return replace(flow.condition, mach=float(flow.mach), alpha=float(flow.alpha))


def _at_degree_one(flow: Flow) -> Flow:
    return Flow(flow.mesh, replace(flow.options, degree=1), _present(flow), flow.shocks)


def _through_degree_one(flow: Flow) -> Forces:
    """There a factorization takes a fifth of the time, and from there one is enough."""
    coarse = _at_degree_one(flow)
    before = flow.state.copy(deepcopy=True)
    coarse.state.interpolate(before)
    with suppress(fdrom.SolveError):
        coarse.solve()
        flow.state.interpolate(coarse.state)
        return flow.solve()
    flow.state.assign(before)
    return flow.solve()


def carried_to_the_start(wing: Wing, flow: Flow, shape: Shape) -> Forces:
    """Makes the smooth flow around a shape a first guess for the start's, by adding their difference at degree one.

    The wing is left at the start. The forces are those of degree one, or NaN if that has no solution.
    """
    coarse = _at_degree_one(flow)
    try:
        wing.move(shape)
        coarse.state.interpolate(flow.state)
        coarse.solve()
        before = coarse.state.copy(deepcopy=True)
        wing.move(None)
        forces = coarse.solve()
    except fdrom.SolveError:
        wing.move(None)
        return Forces(np.nan, np.nan)
    flow.state.interpolate(flow.state + coarse.state - before)
    return forces


def _started_coarsely(wing: Wing, flow: Flow, guess: PointCloud | None) -> bool:
    """At degree one, or else on a coarser mesh, the shock finds its place far sooner. Says whether there was either."""
    if flow.options.degree > 1:
        coarse = _at_degree_one(flow)
        solved_at_its_angle(wing, coarse, is_warm=False, guess=guess)
        flow.state.interpolate(coarse.state)
        return True
    if guess is None and (coarser := wing.coarser()) is not None:
        coarse = Flow(coarser.mesh, flow.options, _present(flow), shocks=True)
        solved_at_its_angle(coarser, coarse, is_warm=False)
        guess = PointCloud.of(coarse)
    if guess is not None:
        guess.fill(flow)
    return guess is not None


def _add_viscosity(flow: Flow, level: float) -> None:
    flow.strength.assign(1 + CONTINUATION.strength * level)
    flow.background.assign(CONTINUATION.background * level**2)


def _next_level(level: float) -> float:
    return CONTINUATION.decrease * level if level > CONTINUATION.warm_level else 0.0


def _continued(flow: Flow, level: float) -> Forces:
    """Solves with this level of added viscosity, and then with ever less, down to none."""
    _add_viscosity(flow, level)
    forces = flow.solve()
    trial = _next_level(level)
    while level:
        _add_viscosity(flow, trial)
        try:
            forces = flow.solve()
        except fdrom.SolveError:
            if level - trial < CONTINUATION.shortest_step:
                raise
            trial = (level + trial) / 2
        else:
            level = trial
            trial = _next_level(level)
    return forces


def _trimmed(wing: Wing, flow: Flow, forces: Forces, lift: float) -> Forces:
    """The secant method, from the lift-curve slope of thin-airfoil theory."""
    lift_per_degree = np.radians(2 * np.pi) / np.sqrt(1 - float(flow.mach) ** 2)
    for _ in range(TRIMMING.most_solves):
        if abs(lift - forces.lift) <= TRIMMING.tolerance:
            return forces
        turn = float(np.clip((lift - forces.lift) / lift_per_degree, -TRIMMING.longest_turn, TRIMMING.longest_turn))
        before = forces.lift
        if abs(float(flow.alpha) + turn) > STEEPEST:
            break
        flow.alpha.assign(float(flow.alpha) + turn)
        try:
            forces = flow.solve()
        except fdrom.SolveError:
            forces = solved_at_its_angle(wing, flow, is_warm=True)
        lift_per_degree = max((forces.lift - before) / turn, lift_per_degree / 2)
    raise fdrom.SolveError(f"no angle was found for that lift; at {float(flow.alpha):.3g}° it is {forces.lift:.4g}")
