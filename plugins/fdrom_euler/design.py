"""The design problem: a shape whose flow matches a target's, within limits."""

import logging
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler import bezier
from fdrom_euler.bezier import Section
from fdrom_euler.coordinates import read_pressure
from fdrom_euler.domain import Domain, bezier_modes, inverts
from fdrom_euler.flow import Flow
from fdrom_euler.generate import generate
from fdrom_euler.mesh_files import read_mesh
from fdrom_euler.options import AirfoilOptions
from fdrom_euler.outputs import Outputs
from fdrom_euler.triangulation import Triangulation, signed_areas

logger = logging.getLogger("fdrom")

STATIONS = np.linspace(0.005, 0.995, 199)


@dataclass(frozen=True)
class Inputs:
    start: Section
    target: Section
    pressure: tuple[Array, Array] | None
    notes: list[str]


def study(options: AirfoilOptions) -> fdrom.Study:
    comm, meshes = fd.COMM_WORLD, list[Triangulation]()
    inputs = fdrom.on_root(comm, lambda: _read(options, meshes))
    domain = Domain(meshes.pop() if meshes else None, comm)
    x, mesh = domain.nodes[:, 0], domain.mesh
    rise = inputs.target.height(x, domain.is_upper) - inputs.start.height(x, domain.is_upper)
    *modes, to_target = domain.raising(np.column_stack([bezier_modes(x, domain.is_upper, options.controls), rise]))
    if inverts(to_target):
        raise fdrom.InputError(f"the mesh cannot stretch to {options.target}; choose a start that is more like it")

    flow, start = Flow(mesh, options), mesh.coordinates.copy(deepcopy=True)
    outputs = Outputs(domain, flow, inputs.start, inputs.target)
    logger.info("Solving the flow around the target, %s.", options.target)
    mesh.coordinates.assign(start + to_target)
    drag, lift = flow.solve(modes, f"the target ({options.target})")
    # The target's flow is compared entry by entry on the same cells. It is also the first guess for the start's.
    target = flow.state.copy(deepcopy=True)
    wanted = outputs.surface_pressure()
    mesh.coordinates.assign(start)

    if inputs.pressure is not None:
        wanted = np.where(domain.is_upper, *(np.interp(x, *side.T) for side in inputs.pressure))
        objective = (flow.pressure(flow.state) - domain.on_wall(wanted)) ** 2 / 2 * flow.wall
    elif options.match == "pressure":
        objective = (flow.pressure(flow.state) - flow.pressure(target)) ** 2 / 2 * flow.wall
    else:
        objective = fd.inner(flow.state - target, flow.state - target) / 2 * flow.dx
    note = f"The target has a lift coefficient of {lift:.4f} and a drag coefficient of {drag:.3e}."
    logger.info(note)
    caveat = "Subsonic inviscid drag is zero in theory: this one is the error of the mesh and of the finite domain."
    problem = flow.problem(objective, modes, _constraints(options, flow, inputs.target, drag, lift))
    advice = f"The start is {options.mesh or options.start}. {flow.advice}"
    return fdrom.Study(
        problem, lambda: outputs.files(problem.controls[0].amplitudes, wanted), [*inputs.notes, note, caveat], advice
    )


def _constraints(
    options: AirfoilOptions, flow: Flow, target: Section, drag: float, lift: float
) -> list[fdrom.Constraint]:
    least, most = [options.min_lift], [options.max_lift]
    if options.lift_ratio is not None:  # more lift in the target's own direction
        (least if lift >= 0 else most).append(options.lift_ratio * lift)
    station = options.thickness_at or float(STATIONS[target.thickness(STATIONS).argmax()])
    limits = {
        "drag": (flow.drag, None, None if options.drag_ratio is None else drag + (options.drag_ratio - 1) * abs(drag)),
        "lift": (flow.lift, _tightest(max, least), _tightest(min, most)),
        "moment": (flow.moment, options.min_moment, options.max_moment),
        "thickness": (flow.thickness(station), options.min_thickness, options.max_thickness),
        "area": (flow.area, options.min_area, options.max_area),
    }
    return [
        fdrom.Constraint(form, lower=lower, upper=upper, name=name)
        for name, (form, lower, upper) in limits.items()
        if lower is not None or upper is not None
    ]


def _tightest(choose: Any, bounds: list[float | None]) -> float | None:
    return choose((bound for bound in bounds if bound is not None), default=None)


def _read(options: AirfoilOptions, meshes: list[Triangulation]) -> Inputs:
    """All that comes from files. The triangulation is left in `meshes`, as only the first rank needs it."""
    degree, notes = max(bezier.DEGREE, min(options.controls // 2 + 1, 16)), list[str]()
    pressure = None if options.target_pressure is None else read_pressure(options.target_pressure)
    target = _judged(bezier.section(options.target, degree), options.target, notes)
    if options.mesh is None:
        start = _judged(bezier.section(options.start, degree), options.start, notes)
        triangulation = generate(start, options.refine)
    else:
        triangulation = read_mesh(options.mesh, options.refine)
        start = _judged(bezier.fit(triangulation.points[triangulation.wall], degree), options.mesh, notes)
    for _ in range(options.refine):
        signs, triangulation = np.sign(signed_areas(triangulation.points, triangulation.cells)), triangulation.refined()
        if (np.tile(signs, 4) * signed_areas(triangulation.points, triangulation.cells) <= 0).any():
            raise fdrom.InputError("the cells at the wall are too thin to refine along its curve; use refine=0")
    notes.append(f"The mesh has {len(triangulation.cells):,} curved triangles.")
    logger.info(notes[-1])
    meshes.append(triangulation)
    return Inputs(start, target, pressure, notes)


def _judged(section: Section, name: str, notes: list[str]) -> Section:
    if section.misfit:
        closing = f", once its trailing edge's gap of {section.gap:.1e} is closed" if section.gap > 1e-6 else ""
        note = f"The Bézier curves fit {name} to {section.misfit:.1e} chords{closing}."
        if section.misfit > bezier.GOOD_FIT:
            note += " That is a bad fit, so the results are for another shape."
        logger.log(logging.WARNING if section.misfit > bezier.GOOD_FIT else logging.INFO, "%s", note)
        notes.append(note)
    if section.thickness(STATIONS).min() <= 0:
        raise fdrom.InputError(f"the Bézier curves fitted to {name} cross: it is too thin, or its points are too rough")
    return section
