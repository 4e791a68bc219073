"""The constraints of a design: on each condition's forces, and on the section."""

from collections.abc import Iterator
from itertools import product

import firedrake as fd
import numpy as np
import ufl

import fdrom
from fdrom.arrays import Array
from fdrom_euler.bezier import Section
from fdrom_euler.flow import Flow, Forces
from fdrom_euler.options import AirfoilOptions
from fdrom_euler.wing import STATIONS, Wing

Bounds = tuple[float | None, float | None]
SIDES = {"upper": True, "lower": False}
# The x at which a design for drag has its thickness and its curvature limited.
NOSE_STATIONS = (0.005, 0.02)
THICKNESS_STATIONS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95)
CURVATURE_STATIONS = (0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.95)
NOSE = 0.2  # chords; ahead of this, a round nose's own curvature grows as x^(-3/2), and so may its change


def _constraint(form: ufl.Form | fdrom.Functional, bounds: Bounds, name: str) -> list[fdrom.Constraint]:
    return [] if bounds == (None, None) else [fdrom.Constraint(form, lower=bounds[0], upper=bounds[1], name=name)]


def on_forces(flow: Flow, common: Flow, reference: Forces, is_subsonic: bool) -> list[fdrom.Constraint]:
    """The `reference` is the target's if that is matched, and otherwise the start's. Of several conditions, each is a
    scenario of the `common` flow.

    A mean drag could fall at one condition's expense, so each of several has a limit, unless it has no wave drag.
    """
    options = flow.options
    named = flow.condition.named
    most_drag = None
    if options.drag_ratio is not None and (options.objective == "match" or (flow.condition.number and not is_subsonic)):
        most_drag = reference.drag + (options.drag_ratio - 1) * abs(reference.drag)
    drag, lift, moment = (
        form if flow is common else fdrom.in_scenario(form, flow.condition.number - 1)
        for form in (common.drag, common.lift, common.moment)
    )
    return [
        *_constraint(drag, (None, most_drag), named("drag")),
        *_constraint(lift, _lift_bounds(flow, reference.lift), named("lift")),
        *_constraint(moment, (options.min_moment, options.max_moment), named("moment")),
    ]


def _lift_bounds(flow: Flow, lift: float) -> Bounds:
    options = flow.options
    condition = flow.condition
    least = options.min_lift
    most = options.max_lift
    if condition.lift is not None:
        return condition.lift, condition.lift
    if options.objective == "drag" and least is None and most is None and options.lift_ratio is None:
        # At fixed angles, one shape cannot keep several lifts exactly without giving up much else.
        if options.free_alpha or not condition.number:
            return lift, lift
        return (lift, None) if lift >= 0 else (None, lift)
    if options.lift_ratio is None:
        return least, most
    wanted = options.lift_ratio * lift  # more lift in the reference's own direction
    if lift >= 0:
        return max(wanted, -np.inf if least is None else least), most
    return least, min(wanted, np.inf if most is None else most)


def on_the_section(wing: Wing, flow: Flow, reference: Section) -> list[fdrom.Constraint]:
    """The wing must stand at its start."""
    options = wing.options
    station = options.thickness_at or float(STATIONS[reference.thickness(STATIONS).argmax()])
    areas = (options.min_area, options.max_area)
    if options.objective == "drag" and areas == (None, None):
        areas = (fd.assemble(flow.area), None)
    limits = [
        *_constraint(flow.thickness(station), (options.min_thickness, options.max_thickness), "thickness"),
        *_constraint(flow.area, areas, "area"),
    ]
    return limits + _thickness_and_curvature(wing, options) if options.objective == "drag" else limits


def _thickness_and_curvature(wing: Wing, options: AirfoilOptions) -> list[fdrom.Constraint]:
    nodes = wing.domain.nodes
    limits: list[tuple[str, Array, Bounds]] = []
    if (ratio := options.thickness_ratio) is not None:
        limits += [
            (name, row, (row @ nodes[:, 1] - (1 - ratio) * start, None)) for name, row, start in _thicknesses(nodes)
        ]
    if (bending := options.max_bending) is not None:
        for (side, is_upper), x in product(SIDES.items(), CURVATURE_STATIONS):
            row = derivative_rows(nodes, x, is_upper)[1]
            room = bending * max(1.0, NOSE / x) ** 1.5
            limits.append((f"{side} curvature at {x:g}", row, (row @ nodes[:, 1] - room, row @ nodes[:, 1] + room)))
    forms = wing.domain.height_sums(np.array([row for _, row, _ in limits])) if limits else []
    return [c for form, (name, _, bounds) in zip(forms, limits, strict=True) for c in _constraint(form, bounds, name)]


def _thicknesses(nodes: Array) -> Iterator[tuple[str, Array, float]]:
    """Names, factors on the nodes' heights, and the start's thickness there.

    Near the nose each side counts alone, with half of that thickness, or one of them could turn sharp.
    """
    heights = nodes[:, 1]
    nose = int(nodes[:, 0].argmin())
    unit = np.eye(len(nodes))
    yield "upper nose", unit[nose - 1] - unit[nose], heights[nose - 1] - heights[nose]
    yield "lower nose", unit[nose] - unit[nose + 1], heights[nose] - heights[nose + 1]
    for x in (*NOSE_STATIONS, *THICKNESS_STATIONS):
        upper, lower = (derivative_rows(nodes, x, is_upper)[0] for is_upper in (True, False))
        thickness = (upper - lower) @ heights
        if x in NOSE_STATIONS:
            yield f"upper nose at {x:g}", upper, thickness / 2
            yield f"lower nose at {x:g}", -lower, thickness / 2
        else:
            yield f"thickness at {x:g}", upper - lower, thickness


def derivative_rows(nodes: Array, x: float, is_upper: bool) -> tuple[Array, Array]:
    """The factors on the nodes' heights that give y and y″ at x, from a quartic in √x through five of them."""
    nose = int(nodes[:, 0].argmin())
    root = np.sqrt(x)
    side = np.arange(nose + 1) if is_upper else np.arange(nose, len(nodes))
    offsets = np.sqrt(np.maximum(nodes[side, 0], 0)) - root
    near = np.argsort(np.abs(offsets))[:5]
    terms = np.zeros((len(near), len(nodes)))
    terms[:, side[near]] = np.linalg.inv(np.vander(offsets[near], increasing=True))
    return terms[0], terms[2] / (2 * x) - terms[1] / (4 * x * root)
