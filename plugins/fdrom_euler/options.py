"""The airfoil plugin's options."""

from dataclasses import dataclass, fields
from typing import Literal

from fdrom import InputError, option
from fdrom_euler.conditions import STEEPEST, Condition, Numbers, conditions_of

FOR_MATCHING = ("target", "match", "target_pressure")
FOR_DRAG = ("thickness_ratio", "max_bending")


class _Usual(int):
    """A degree that the user has not chosen, and so follows the objective."""


USUAL_DEGREES = {"match": _Usual(2), "drag": _Usual(1)}


@dataclass(frozen=True)
class AirfoilOptions:
    """The defaults are the paper's first problem; `lift_ratio=1.01` makes it the second. Lengths are in chords."""

    start: str = option("naca0012", "The first shape: a NACA code, rae2822 or a file.", file=True)
    target: str = option("rae2822", "The shape whose flow is matched, given as start is.", file=True)
    match: Literal["flow", "pressure"] = option("flow", "Match the whole flow, or the surface pressure.")
    target_pressure: str | None = option(None, "A file of x and Cp to match in place of the target's.", file=True)
    mach: Numbers = option(0.5, "The free stream's Mach number, or one for each condition.", least=0.05, below=1)
    alpha: Numbers = option(2.0, "The angle of attack in degrees, or one for each.", least=-STEEPEST, most=STEEPEST)
    drag_ratio: float | None = option(0.98, "Drag may be at most this times the target's, or the start's.", above=0)
    lift_ratio: float | None = option(None, "Lift must be at least this times the target's, or the start's.", above=0)
    min_lift: float | None = option(None, "The least lift coefficient.")
    max_lift: float | None = option(None, "The largest lift coefficient.")
    min_moment: float | None = option(None, "The least moment coefficient about the quarter chord, nose up.")
    max_moment: float | None = option(None, "The largest moment coefficient.")
    min_thickness: float | None = option(None, "The least thickness at thickness_at.", above=0, below=1)
    max_thickness: float | None = option(None, "The largest thickness at thickness_at.", above=0, below=1)
    thickness_at: float | None = option(None, "Where; none is where the target is thickest.", least=0.1, most=0.9)
    min_area: float | None = option(None, "The least area of the section.", above=0, below=1)
    max_area: float | None = option(None, "The largest area of the section.", above=0, below=1)
    controls: int = option(18, "Bézier control points that move, half on each surface.", least=2, most=60)
    degree: int = option(
        USUAL_DEGREES["match"], "The flow's polynomial degree; for drag it is 1 unless set.", least=1, most=3
    )
    refine: int = option(0, "Split each cell into four this many times.", least=0, most=5)
    mesh: str | None = option(None, "A 2D Gmsh or SU2 mesh, whose airfoil replaces start.", file=True)
    solver: Literal["direct", "iterative"] = option("direct", "LU, or GMRES with block ILU.")
    objective: Literal["match", "drag"] = option("match", "Match the target, or lower the drag at a given lift.")
    lift: Numbers | None = option(None, "The lift to fly at, or one for each; it frees the angle.", least=-3, most=3)
    weights: Numbers = option(1.0, "Each condition's share of the objective.", least=0)
    free_alpha: bool = option(False, "Make the angle of attack a control.")
    shocks: bool | None = option(None, "Capture shocks; none does so for drag, and where a flow needs it.")
    thickness_ratio: float | None = option(0.7, "For drag: the least thickness, over the start's there.", least=0)
    max_bending: float | None = option(1.0, "For drag: the largest change of curvature, per chord.", above=0)
    verify: bool = option(False, "Solve the first and the final shape again on a finer mesh.")

    @property
    def conditions(self) -> list[Condition]:
        return conditions_of(self.mach, self.alpha, self.lift, self.weights)

    def __post_init__(self) -> None:
        if isinstance(self.degree, _Usual):
            object.__setattr__(self, "degree", USUAL_DEGREES.get(self.objective, self.degree))
        if self.controls % 2:
            raise InputError(f"controls must be even, as half go to each surface, not {self.controls}")
        if self.mesh is not None and self.start != "naca0012":
            raise InputError("give either start or mesh: a mesh brings its own airfoil")
        for name in ("lift", "moment", "thickness", "area"):
            least = getattr(self, f"min_{name}")
            most = getattr(self, f"max_{name}")
            if least is not None and most is not None and least > most:
                raise InputError(f"min_{name} ({least:g}) is above max_{name} ({most:g})")
        if self.target_pressure is not None and len(self.conditions) > 1:
            raise InputError("target_pressure is that of one condition; for several, give a target")
        if self.lift is not None and self.lift_ratio is not None:
            raise InputError("give either lift or lift_ratio")
        for condition in self.conditions:
            condition.check_lift(self.min_lift, self.max_lift)
        for field in fields(self):
            is_idle = field.name in (FOR_MATCHING if self.objective == "drag" else FOR_DRAG)
            if is_idle and getattr(self, field.name) not in (field.default, None):
                raise InputError(f"{field.name} has no meaning with objective={self.objective}")
