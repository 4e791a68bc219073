"""The starting airfoil in its mesh, and the shapes that the controls give it."""

import logging
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler import bezier
from fdrom_euler.bezier import Section
from fdrom_euler.domain import Domain, bezier_modes, inverts
from fdrom_euler.generate import EVEN, TRANSONIC, generate
from fdrom_euler.mesh_files import read_mesh
from fdrom_euler.options import AirfoilOptions
from fdrom_euler.triangulation import Triangulation, signed_areas

logger = logging.getLogger("fdrom")

STATIONS = np.linspace(0.005, 0.995, 199)  # x, at which a section's thickness is looked at
FAR_ENOUGH = 40  # chords; a nearer far field costs over 2 % of a transonic lift
Shape: TypeAlias = Section | Array | None


@dataclass
class Notes:
    """What is said while the problem is built, and kept for the report."""

    lines: list[str] = field(default_factory=list)
    is_quiet: bool = False

    def say(self, line: str, level: int = logging.INFO) -> None:
        if line not in self.lines and not self.is_quiet:
            self.lines.append(line)
            logger.log(level, "%s", line)


class Wing:
    """With `shocks`, the plugin's own mesh is graded for them. It is refined `further` times beyond the options."""

    def __init__(self, options: AirfoilOptions, shocks: bool, notes: Notes, further: int = 0) -> None:
        comm = fd.COMM_WORLD
        meshes: list[Triangulation] = []

        def read() -> tuple[Section, float, list[str]]:
            start, triangulation = _read(options, shocks, options.refine + further, notes)
            meshes.append(triangulation)  # only the first rank needs it
            return start, triangulation.angle_offset, notes.lines

        self.start, angle_offset, notes.lines = fdrom.on_root(comm, read)
        self.conditions = [condition.turned(angle_offset) for condition in options.conditions]
        self.domain = Domain(meshes.pop() if meshes else None, comm)
        self.options = options
        self.shocks = shocks
        self.mesh = self.domain.mesh
        self.cells = fd.FunctionSpace(self.domain.mesh, "DG", 0).dim()
        self.origin = self.mesh.coordinates.copy(deepcopy=True)
        self._further = further
        self._shape: Shape = None
        self._coarser: Wing | None = None

    def modes(self) -> list[fd.Function]:
        """The mesh's displacement for each control."""
        return self.domain.displacements(
            bezier_modes(self.domain.nodes[:, 0], self.domain.is_upper, self.options.controls)
        )

    def move(self, shape: Shape, name: str = "") -> None:
        """To a section, to the controls' amplitudes, or with None back to the start."""
        self.mesh.coordinates.assign(self.origin)
        x = self.domain.nodes[:, 0]
        is_upper = self.domain.is_upper
        self._shape = shape
        if isinstance(shape, Section):
            rise = shape.height(x, is_upper) - self.start.height(x, is_upper)
        elif shape is not None and shape.any():
            rise = bezier_modes(x, is_upper, len(shape)) @ shape
        else:
            return
        if inverts(displacement := self.domain.displacements(rise[:, None])[0]):
            raise fdrom.InputError(f"the mesh cannot stretch to {name}; choose a start that is more like it")
        self.mesh.coordinates.assign(self.origin + displacement)

    def coarser(self) -> "Wing | None":
        """The same shape before the last refinement, if there was one."""
        if not self.options.refine + self._further:
            return None
        self._coarser = self._coarser or Wing(self.options, self.shocks, Notes(is_quiet=True), self._further - 1)
        self._coarser.move(self._shape, "this shape")
        return self._coarser

    def outline(self, amplitudes: Array | None = None) -> Array:
        points = self.start.outline() if self.options.mesh is None else self.domain.nodes
        if amplitudes is None:
            return points
        x = points[:, 0]
        rise = bezier_modes(x, np.arange(len(x)) < x.argmin(), len(amplitudes)) @ amplitudes
        return np.column_stack([x, points[:, 1] + rise])


def fitted(name: str, options: AirfoilOptions, notes: Notes) -> Section:
    return _checked_fit(bezier.section(name, _degree(options)), name, notes)


def _degree(options: AirfoilOptions) -> int:
    return max(bezier.FITTING.degree, min(options.controls // 2 + 1, 16))


def _read(options: AirfoilOptions, shocks: bool, refine: int, notes: Notes) -> tuple[Section, Triangulation]:
    if options.mesh is None:
        start = fitted(options.start, options, notes)
        triangulation = generate(start, refine, TRANSONIC if shocks else EVEN)
    else:
        triangulation = read_mesh(options.mesh, refine)
        start = _checked_fit(
            bezier.fit(triangulation.points[triangulation.wall], _degree(options)), options.mesh, notes
        )
        if offset := triangulation.angle_offset:
            notes.say(f"All angles of attack include the mesh's AOA_OFFSET of {offset:g}°.")
        if shocks and (radius := np.ptp(triangulation.points, axis=0).min() / 2) < FAR_ENOUGH:
            notes.say(f"The far field is only {radius:.0f} chords away, so the lift will be low.", logging.WARNING)
    for _ in range(refine):
        signs = np.sign(signed_areas(triangulation.points, triangulation.cells))
        triangulation = triangulation.refined()
        if (np.tile(signs, 4) * signed_areas(triangulation.points, triangulation.cells) <= 0).any():
            advice = "use refine=0 and verify=false" if options.verify else "use refine=0"
            raise fdrom.InputError(f"the cells at the wall are too thin to refine along its curve; {advice}")
    return start, triangulation


def _checked_fit(section: Section, name: str, notes: Notes) -> Section:
    if section.misfit:
        closing = f", once its trailing edge's gap of {section.gap:.1e} is closed" if section.gap > 1e-6 else ""
        note = f"The Bézier curves fit {name} to {section.misfit:.1e} chords{closing}."
        if section.misfit > bezier.FITTING.good_misfit:
            note += " That is a bad fit, so the results are for another shape."
        notes.say(note, logging.WARNING if section.misfit > bezier.FITTING.good_misfit else logging.INFO)
    if section.thickness(STATIONS).min() <= 0:
        raise fdrom.InputError(f"the Bézier curves fitted to {name} cross: it is too thin, or its points are too rough")
    return section
