"""Ways to a solved flow: through degree one and thicker fluids, and along the angle to a wanted lift."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

import fdrom
from fdrom.arrays import Array
from fdrom_euler.conditions import STEEPEST, Condition
from fdrom_euler.flow import STRENGTH, Flow, Forces
from fdrom_euler.wing import Shape, Wing

# A *thickening* of one multiplies the viscosity's strength by so much more, and adds this viscosity everywhere.
STRONGER, BACKGROUND = 9.0, 0.03
COLD, WARM, NEXT, SHORTEST = (1.0, 3.0), 0.3, 0.3, 0.02  # thickenings; the share of one that is tried next; a step
TRIMS, TRIMMED, LONGEST_TURN = 25, 1e-7, 1.0  # solves to find the angle; the lift's error; degrees in one of them


class Cloud(NamedTuple):
    """A flow's states at the centres of all cells, as a first guess on another mesh."""

    points: Array
    states: Array

    @classmethod
    def of(cls, flow: Flow) -> "Cloud":
        parts = flow.mesh.comm.allgather([part.dat.data_ro for part in _at_centres(flow)])
        return cls(*(np.vstack(own) for own in zip(*parts, strict=True)))

    def fill(self, flow: Flow) -> None:
        centres, states = _at_centres(flow)
        states.dat.data[:] = self.states[KDTree(self.points).query(centres.dat.data_ro)[1]]
        flow.state.interpolate(states)


def _at_centres(flow: Flow) -> list[fd.Function]:
    fields = (fd.SpatialCoordinate(flow.mesh), flow.state)
    return [fd.Function(fd.VectorFunctionSpace(flow.mesh, "DG", 0, dim=len(f))).interpolate(f) for f in fields]


def solved(wing: Wing, flow: Flow, shape: str, is_warm: bool = False, guess: Cloud | None = None) -> Forces:
    """The flow at its condition, around the wing as it stands. If it `is_warm`, its state is that of one nearby."""
    try:
        forces = settled(wing, flow, is_warm, guess)
        return forces if flow.condition.lift is None else _trimmed(wing, flow, forces, flow.condition.lift)
    except fdrom.SolveError as error:
        where = f"the flow around {shape} cannot be solved at {flow.condition.label}"
        cause = f": {error}" * (error.__cause__ is None)  # the solver's own account is for a user's equation
        raise fdrom.SolveError(f"{where}{cause}. {flow.advice}") from error


def settled(wing: Wing, flow: Flow, is_warm: bool, guess: Cloud | None = None) -> Forces:
    """At the present angle."""
    if not flow.shocks:
        if guess is not None:
            guess.fill(flow)
        return flow.solve() if is_warm or flow.options.degree == 1 else _through_degree_one(flow)
    try:
        if is_warm or _started_roughly(wing, flow, guess):
            with suppress(fdrom.SolveError):
                return _thinned(flow, WARM)
        for thickening in COLD[:-1]:
            flow.reset()
            with suppress(fdrom.SolveError):
                return _thinned(flow, thickening)
        flow.reset()
        return _thinned(flow, COLD[-1])
    finally:
        _thicken(flow, 0.0)


def _present(flow: Flow) -> Condition:
    return replace(flow.condition, mach=float(flow.mach), alpha=float(flow.alpha))


def _at_degree_one(flow: Flow) -> Flow:
    return Flow(flow.mesh, replace(flow.options, degree=1), _present(flow), flow.shocks)


def _through_degree_one(flow: Flow) -> Forces:
    """There a factorization takes a fifth of the time, and from there one is enough."""
    rough, before = _at_degree_one(flow), flow.state.copy(deepcopy=True)
    rough.state.interpolate(before)
    with suppress(fdrom.SolveError):
        rough.solve()
        flow.state.interpolate(rough.state)
        return flow.solve()
    flow.state.assign(before)
    return flow.solve()


def carried_to_the_start(wing: Wing, flow: Flow, shape: Shape) -> Forces:
    """Makes the smooth flow around a shape a first guess for the start's, by adding their difference at degree one.

    The wing is left at the start. The forces are those of degree one, or NaN if that has no solution.
    """
    rough = _at_degree_one(flow)
    try:
        wing.move(shape)
        rough.state.interpolate(flow.state)
        rough.solve()
        before = rough.state.copy(deepcopy=True)
        wing.move(None)
        forces = rough.solve()
    except fdrom.SolveError:
        wing.move(None)
        return Forces(np.nan, np.nan)
    flow.state.interpolate(flow.state + rough.state - before)
    return forces


def _started_roughly(wing: Wing, flow: Flow, guess: Cloud | None) -> bool:
    """At degree one, or else on a coarser mesh, the shock finds its place far sooner. Says whether there was either."""
    if flow.options.degree > 1:
        settled(wing, rough := _at_degree_one(flow), False, guess)
        flow.state.interpolate(rough.state)
        return True
    if guess is None and (coarser := wing.coarser()) is not None:
        settled(coarser, rough := Flow(coarser.mesh, flow.options, _present(flow), shocks=True), False)
        guess = Cloud.of(rough)
    if guess is not None:
        guess.fill(flow)
    return guess is not None


def _thicken(flow: Flow, thickening: float) -> None:
    flow.strength.assign(STRENGTH * (1 + STRONGER * thickening))
    flow.background.assign(BACKGROUND * thickening**2)


def _thinned(flow: Flow, thickening: float) -> Forces:
    """Solves with this thickening, and then with ever less, down to none."""
    _thicken(flow, thickening)
    forces, trial = flow.solve(), NEXT * thickening * (thickening > WARM)
    while thickening:
        _thicken(flow, trial)
        try:
            forces = flow.solve()
        except fdrom.SolveError:
            if thickening - trial < SHORTEST:
                raise
            trial = (thickening + trial) / 2
        else:
            thickening, trial = trial, NEXT * trial * (trial > WARM)
    return forces


def _trimmed(wing: Wing, flow: Flow, forces: Forces, lift: float) -> Forces:
    """The secant method, from the slope of thin-airfoil theory."""
    slope = np.radians(2 * np.pi) / np.sqrt(1 - float(flow.mach) ** 2)
    for _ in range(TRIMS):
        if abs(lift - forces.lift) <= TRIMMED:
            return forces
        turn, before = float(np.clip((lift - forces.lift) / slope, -LONGEST_TURN, LONGEST_TURN)), forces.lift
        if abs(float(flow.alpha) + turn) > STEEPEST:
            break
        flow.alpha.assign(float(flow.alpha) + turn)
        try:
            forces = flow.solve()
        except fdrom.SolveError:
            forces = settled(wing, flow, is_warm=True)
        slope = max((forces.lift - before) / turn, slope / 2)
    raise fdrom.SolveError(f"no angle was found for that lift; at {float(flow.alpha):.3g}° it is {forces.lift:.4g}")
