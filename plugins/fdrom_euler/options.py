"""The airfoil plugin's options."""

from dataclasses import dataclass
from typing import Literal

from fdrom import InputError, option


@dataclass(frozen=True)
class AirfoilOptions:
    """The defaults are the paper's first problem; `lift_ratio=1.01` makes it the second. Lengths are in chords."""

    start: str = option("naca0012", "The first shape: a NACA code, rae2822 or a file.", file=True)
    target: str = option("rae2822", "The shape whose flow is matched, given as start is.", file=True)
    match: Literal["flow", "pressure"] = option("flow", "Match the whole flow, or the surface pressure.")
    target_pressure: str | None = option(None, "A file of x and Cp to match in place of the target's.", file=True)
    mach: float = option(0.5, "The free stream's Mach number; the flow must stay free of shocks.", least=0.05, below=1)
    alpha: float = option(2.0, "The angle of attack in degrees.", least=-20, most=20)
    drag_ratio: float | None = option(0.98, "Drag may be at most this times the target's.", above=0)
    lift_ratio: float | None = option(None, "Lift must be at least this times the target's.", above=0)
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
    degree: int = option(2, "The polynomial degree of the flow.", least=1, most=3)
    refine: int = option(0, "Split each cell into four this many times.", least=0, most=5)
    mesh: str | None = option(None, "A 2D Gmsh or SU2 mesh, whose airfoil replaces start.", file=True)
    solver: Literal["direct", "iterative"] = option("direct", "LU, or GMRES with block ILU.")

    def __post_init__(self) -> None:
        if self.controls % 2:
            raise InputError(f"controls must be even, as half go to each surface, not {self.controls}")
        if self.mesh is not None and self.start != "naca0012":
            raise InputError("give either start or mesh: a mesh brings its own airfoil")
        for name in ("lift", "moment", "thickness", "area"):
            least, most = getattr(self, f"min_{name}"), getattr(self, f"max_{name}")
            if least is not None and most is not None and least > most:
                raise InputError(f"min_{name} ({least:g}) is above max_{name} ({most:g})")
