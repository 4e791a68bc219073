"""The design problems: a shape whose flow matches a target's, or one of least drag."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
import numpy as np
import ufl

import fdrom
from fdrom.arrays import Array
from fdrom_euler import limits
from fdrom_euler.approach import carried_to_the_start, solved
from fdrom_euler.bezier import Section
from fdrom_euler.cache import cached
from fdrom_euler.conditions import STEEPEST
from fdrom_euler.coordinates import read_pressure
from fdrom_euler.flow import Flow, Forces
from fdrom_euler.options import AirfoilOptions
from fdrom_euler.outputs import Outputs
from fdrom_euler.views import View, view
from fdrom_euler.wing import Notes, Wing, fitted

logger = logging.getLogger("fdrom")

SHOCK_FREE = 0.6  # up to this Mach number, the start is taken to be solvable if the target is
ANGLES = {"lower": -STEEPEST, "upper": STEEPEST}


@dataclass(frozen=True)
class Goal:
    """One condition's objective, with the forces and the view of the reference: the target, or else the start.

    `wanted` is the target's flow.
    """

    objective: ufl.Form
    forces: Forces
    view: View
    wanted: fd.Function | None = None


def study(options: AirfoilOptions) -> fdrom.Study:
    notes = Notes()
    if options.shocks is not None or options.objective == "drag":
        return _study(options, options.shocks is not False, notes)
    try:
        return _study(options, False, notes)
    except fdrom.SolveError:
        notes.lines = [line for line in notes.lines if line.startswith("The Bézier")]
        notes.say("A flow could not be solved as a smooth one, so shocks are captured; shocks=true does so at once.")
        return _study(options, True, notes)


def _study(options: AirfoilOptions, shocks: bool, notes: Notes) -> fdrom.Study:
    target, pressure, notes.lines = fdrom.on_root(fd.COMM_WORLD, partial(_read_target, options, notes))
    wing = Wing(options, shocks, notes)
    notes.say(f"The mesh has {wing.cells:,} curved triangles.")
    flows = [Flow(wing.mesh, options, condition, shocks) for condition in wing.conditions]
    shape = fdrom.ShapeControl(wing.mesh, wing.modes())
    if target is None:
        goals = [_drag(wing, flow, notes) for flow in flows]
    else:
        goals = _matches(wing, flows, target, pressure, notes)
    if all(goal.view.is_subsonic for goal in goals):
        caveat = "Subsonic inviscid drag is zero in theory: this one is the error of the mesh and of the finite domain."
        notes.say(caveat, logging.DEBUG if target else logging.WARNING)

    pairs = list(zip(flows, goals, strict=True))
    free = [flow for flow in flows if options.free_alpha or flow.condition.lift is not None]
    controls = [shape, *(fdrom.Control(flow.alpha, name=flow.condition.named("alpha"), **ANGLES) for flow in free)]
    if len(flows) == 1:
        common, objective, scenarios = flows[0], goals[0].objective, None
    else:
        common, objective, scenarios = _as_scenarios(flows, goals, are_free=bool(free))
    constraints = [
        limit for flow, goal in pairs for limit in limits.on_forces(flow, common, goal.forces, goal.view.is_subsonic)
    ]
    constraints += limits.on_the_section(wing, flows[0], target or wing.start)
    problem = common.problem(objective, controls, constraints, scenarios)
    outputs = Outputs(wing, flows, shape, target, [goal.view for goal in goals])
    advice = f"The start is {options.mesh or options.start}. {flows[0].advice}"
    return fdrom.Study(problem, outputs.files, notes.lines, advice, outputs.verify if options.verify else None)


def _as_scenarios(
    flows: list[Flow], goals: list[Goal], are_free: bool
) -> tuple[Flow, fdrom.Functional, fdrom.Scenarios]:
    """One flow whose forms serve all conditions, and its objective. Each condition keeps its own state and angle."""
    first = flows[0]
    # A control cannot vary between scenarios, so each picks its own from all the angles.
    chosen = fd.Constant(np.zeros(len(flows)))
    angle = fd.dot(chosen, fd.as_vector([flow.alpha for flow in flows])) if are_free else None
    common = Flow(first.mesh, first.options, replace(first.condition, number=0), first.shocks, angle)
    values = {common.mach: [flow.mach for flow in flows]}
    values |= {chosen: list(np.eye(len(flows)))} if are_free else {common.alpha: [flow.alpha for flow in flows]}
    objective = common.drag
    if goals[0].wanted is not None:
        wanted = goals[0].wanted.copy(deepcopy=True)
        values[wanted] = [goal.wanted for goal in goals]
        objective = common.mismatch(wanted)
    weights = [flow.condition.weight for flow in flows]
    states = {common.state: [flow.state for flow in flows]}
    return common, fdrom.mean(objective), fdrom.Scenarios(values, weights=weights, states=states)


def _read_target(options: AirfoilOptions, notes: Notes) -> tuple[Section | None, tuple[Array, Array] | None, list[str]]:
    pressure = None if options.target_pressure is None else read_pressure(options.target_pressure)
    return None if options.objective == "drag" else fitted(options.target, options, notes), pressure, notes.lines


def _reference(wing: Wing, flow: Flow, role: str, name: str, notes: Notes) -> tuple[Forces, View]:
    at = f" at {flow.condition.label}" if flow.condition.number else ""

    def solve() -> Forces:
        logger.info("Solving the flow around the %s, %s%s.", role, name, f",{at}" if at else "")
        return solved(wing, flow, f"the {role} ({name})")

    forces = cached(wing, flow, solve)
    notes.say(
        f"The {role} has a lift coefficient of {forces.lift:.4f} and a drag coefficient of {forces.drag:.3e}{at}."
    )
    return forces, view(wing.domain, flow)


def _drag(wing: Wing, flow: Flow, notes: Notes) -> Goal:
    return Goal(flow.drag, *_reference(wing, flow, "start", wing.options.mesh or wing.options.start, notes))


def _matches(
    wing: Wing, flows: list[Flow], target: Section, pressure: tuple[Array, Array] | None, notes: Notes
) -> list[Goal]:
    """The target's flow is compared entry by entry on the same cells. It also gives the start's first guess."""
    options = wing.options
    domain = wing.domain
    goals = []
    wing.move(target, options.target)
    for flow in flows:
        forces, seen = _reference(wing, flow, "target", options.target, notes)
        wanted = flow.state.copy(deepcopy=True)
        if pressure is not None:
            given = np.where(domain.is_upper, *(np.interp(seen.stations, *side.T) for side in pressure))
            objective = (flow.pressure(flow.state) - domain.on_wall(given)) ** 2 / 2 * flow.wall
            seen = replace(seen, pressure=given)
        else:
            objective = flow.mismatch(wanted)
        goals.append(Goal(objective, forces, seen, wanted))
    wing.move(None)
    for flow in flows:
        if not flow.shocks and options.degree > 1:
            cached(wing, flow, partial(carried_to_the_start, wing, flow, target))
        if flow.shocks or options.verify or (options.shocks is None and flow.condition.mach > SHOCK_FREE):
            solved(wing, flow, f"the start ({options.mesh or options.start})", is_warm=True)
    return goals
