"""Verifies a design: solves its first and its final shape again, on a finer mesh, and over a range of Mach numbers."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler.approach import PointCloud, solved, solved_at_its_angle
from fdrom_euler.conditions import Condition
from fdrom_euler.flow import Flow, Forces
from fdrom_euler.views import View, view
from fdrom_euler.wing import Notes, Wing

logger = logging.getLogger("fdrom")

PREFIXES = {"start": "initial_", "optimized": ""}  # of each shape's figures


@dataclass(frozen=True)
class MachSweep:
    """The Mach numbers at which the drag's rise is computed."""

    below: float = 0.06  # under the design's slowest, to show the drag before it rises
    above: float = 0.02  # over its fastest, where the drag rises steeply
    spacing: float = 0.02  # near enough for each flow to be the next one's first guess
    fastest: float = 0.95  # the free stream stays subsonic
    most_intervals: int = 10  # each costs two solves
    same_drag: float = 0.02  # two drags at one condition that differ by more than this share are of two flows


SWEEP = MachSweep()


@dataclass(frozen=True)
class SolvedShape:
    """A shape, with its angle of attack, its forces and its flow at each condition."""

    amplitudes: Array
    angles: list[float]
    forces: list[Forces]
    clouds: list[PointCloud]

    @classmethod
    def of(cls, amplitudes: Array, flows: list[Flow]) -> "SolvedShape":
        """The flows must be solved."""
        forces = [Forces(float(fd.assemble(flow.drag)), float(fd.assemble(flow.lift))) for flow in flows]
        return cls(amplitudes.copy(), [float(flow.alpha) for flow in flows], forces, [*map(PointCloud.of, flows)])


class Verification:
    """`views` and `forces` are from the finer mesh. `drags` are at `machs` on the wing's own, and NaN where none was
    found. Each maps a shape's name to its entries."""

    def __init__(self, wing: Wing, shapes: dict[str, SolvedShape]) -> None:
        self.wing = wing
        self.shapes = shapes
        self.conditions = wing.conditions
        self.views: dict[str, list[View]] = {name: [] for name in shapes}
        self.forces: dict[str, list[Forces]] = {name: [] for name in shapes}
        self.finer = Wing(wing.options, wing.shocks, Notes(is_quiet=True), further=1)
        same_mesh = Wing(wing.options, wing.shocks, Notes(is_quiet=True))
        for number in range(len(self.conditions)):
            for name in shapes:
                self._solve_finely(name, number)
        self.machs = _range_about([condition.mach for condition in self.conditions])
        self.drags = {name: self._drag_rise(same_mesh, name) for name in shapes}

    def _flow(self, wing: Wing, name: str, condition: Condition) -> Flow:
        wing.move(None)  # its cells' sizes are those of the start, as in the design
        flow = Flow(wing.mesh, wing.options, condition, wing.shocks)
        wing.move(self.shapes[name].amplitudes, f"the {name} shape")
        return flow

    def _solve_finely(self, name: str, number: int) -> None:
        """It keeps its angle, so that the lift shows the coarser mesh's error too."""
        finer = self.finer
        shape = self.shapes[name]
        condition = self.conditions[number]
        logger.info("Solving the %s shape on %s cells, at %s.", name, f"{finer.cells:,}", condition.label)
        flow = self._flow(finer, name, replace(condition, alpha=shape.angles[number], lift=None))
        self.forces[name].append(solved(finer, flow, f"the {name} shape", guess=shape.clouds[number]))
        self.views[name].append(view(finer.domain, flow))

    def _drag_rise(self, wing: Wing, name: str) -> Array:
        """The angle follows those of the conditions."""
        logger.info("Solving the %s shape from Mach %g to %g.", name, self.machs[0], self.machs[-1])
        designed, first = np.unique([condition.mach for condition in self.conditions], return_index=True)
        flow = self._flow(wing, name, self.conditions[0])
        drags = np.full(len(self.machs), np.nan)
        for number, mach in enumerate(self.machs):
            flow.mach.assign(mach)
            flow.alpha.assign(np.interp(mach, designed, np.array(self.shapes[name].angles)[first]))
            is_warm = number > 0 and bool(np.isfinite(drags[number - 1]))
            if not is_warm:
                flow.reset()
            with suppress(fdrom.SolveError):
                drags[number] = solved_at_its_angle(wing, flow, is_warm).drag
        return drags

    def _second_flows(self) -> str:
        """A transonic section may have two steady flows, and which one it meets depends on its history."""
        seen = set()
        remarks = ""
        for condition, forces in zip(self.conditions, self.shapes["optimized"].forces, strict=True):
            drag = self.drags["optimized"][np.abs(self.machs - condition.mach).argmin()]
            if condition.mach not in seen and abs(drag - forces.drag) > SWEEP.same_drag * abs(forces.drag):
                remarks += f". At {condition.label} there is a second steady flow, with a drag of {drag:.4g}"
            seen.add(condition.mach)
        return remarks

    def record(self) -> dict[str, Any]:
        how = f"on a mesh of {self.finer.cells:,} cells, where the design's has {self.wing.cells:,}"
        how += self._second_flows()
        in_the_run = self._figures({name: shape.forces for name, shape in self.shapes.items()})
        return self._figures(self.forces) | {"how": how, "in_the_run": in_the_run}

    def _figures(self, forces: dict[str, list[Forces]]) -> dict[str, float]:
        """The weighted means, and with several conditions those of each."""
        columns = {
            prefix + force: [getattr(entry, force) for entry in forces[name]]
            for force in Forces._fields
            for name, prefix in PREFIXES.items()
        }
        weights = [condition.weight for condition in self.conditions]
        means = {key: float(np.dot(weights, values)) for key, values in columns.items()}
        numbered = [condition for condition in self.conditions if condition.number]
        return means | {c.named(key): values[c.number - 1] for c in numbered for key, values in columns.items()}


def _range_about(designed: list[float]) -> Array:
    least = max(min(designed) - SWEEP.below, min(designed) / 2)
    most = max(min(max(designed) + SWEEP.above, SWEEP.fastest), *designed)
    count = min(round((most - least) / SWEEP.spacing), SWEEP.most_intervals) + 1
    return np.unique(np.round([*np.linspace(least, most, count), *designed], 9))
