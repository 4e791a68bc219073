"""What the airfoil adds to the result and to the output folder."""

from typing import Any

import numpy as np

import fdrom
from fdrom.arrays import Array
from fdrom_euler import pictures
from fdrom_euler.bezier import Section
from fdrom_euler.coordinates import selig_text
from fdrom_euler.flow import Flow
from fdrom_euler.verification import SolvedShape, Verification
from fdrom_euler.views import View, view
from fdrom_euler.wing import Wing


class Outputs:
    """Make this before the optimization. `references` are the views of the target, or else of the start."""

    def __init__(
        self, wing: Wing, flows: list[Flow], shape: fdrom.ShapeControl, target: Section | None, references: list[View]
    ) -> None:
        self.wing = wing
        self.flows = flows
        self.shape = shape
        self.target = target
        self.references = references
        self._start = SolvedShape.of(shape.amplitudes, flows) if wing.options.verify else None
        self._verified: Verification | None = None

    def verify(self) -> dict[str, Any]:
        assert self._start is not None
        shapes = {"start": self._start, "optimized": SolvedShape.of(self.shape.amplitudes, self.flows)}
        self._verified = Verification(self.wing, shapes)
        return self._verified.record()

    def files(self) -> dict[str, Any]:
        wing = self.wing
        views = [view(self.wing.domain, flow) for flow in self.flows]
        if wing.domain.comm.rank:
            return {}
        outlines = {"start": wing.outline(), "optimized": wing.outline(self.shape.amplitudes)}
        outlines |= {} if self.target is None else {"target": self.target.outline()}
        files: dict[str, Any] = {
            "airfoil.dat": selig_text(outlines["optimized"], "fdrom optimized airfoil"),
            "shapes.png": pictures.shapes(outlines),
        }
        for number, optimized in enumerate(views):
            files |= self._of_a_condition(number, optimized, outlines)
        if self._verified is not None:
            machs = self._verified.machs
            drags = self._verified.drags
            files["drag_rise.png"] = pictures.drag_rise(machs, drags, [flow.condition.mach for flow in self.flows])
            files["drag_rise.csv"] = _table("mach,initial_drag,drag", np.column_stack([machs, *drags.values()]))
        return files

    def _of_a_condition(self, number: int, optimized: View, outlines: dict[str, Array]) -> dict[str, Any]:
        condition = self.flows[number].condition
        named = self.flows[number].condition.named
        at = f" at {condition.label}" if condition.number else ""
        alone = {"optimized": optimized}
        both = {"start" if self.target is None else "target": self.references[number]} | alone
        files = {
            f"{named('pressure')}.csv": _table("x,cp", np.column_stack([optimized.stations, optimized.pressure])),
            f"{named('surface_pressure')}.png": pictures.pressures(both, f"Surface pressure{at}"),
        }
        if self.target is not None:
            files[f"{named('density')}.png"] = pictures.fields(alone, outlines, pictures.DENSITY, f"Density{at}")
        shown = both if self.target is None else alone
        files[f"{named('mach')}.png"] = pictures.fields(shown, outlines, pictures.MACH, f"Mach number{at}")
        if self._verified is not None:
            finer = {name: views[number] for name, views in self._verified.views.items()}
            at = f"{at}, on the finer mesh"
            files[f"{named('verified_pressure')}.png"] = pictures.pressures(finer, f"Surface pressure{at}")
            files[f"{named('verified_mach')}.png"] = pictures.fields(finer, outlines, pictures.MACH, f"Mach number{at}")
        return files


def _table(header: str, rows: Array) -> str:
    return header + "\n" + "".join(",".join(f"{value:.9f}" for value in row) + "\n" for row in rows)
