"""The topology plugin's options."""

from dataclasses import dataclass
from typing import Literal

from fdrom import option


@dataclass(frozen=True)
class TopologyOptions:
    case: Literal["cantilever", "cantilever3d", "heat_sink"] = option("cantilever", "What to design.")
    cells: int | None = option(
        None, "Cells across the height; none takes 40, 12 in 3D, or 80 for heat.", least=4, most=1000
    )
    volume: float = option(0.3, "The share of the domain that material may fill.", above=0, below=1)
    radius: float = option(0.02, "The filter's radius, as a share of the height.", above=0, most=1)
    penalty: float = option(3.0, "The power of the density in the stiffness or conductivity.", least=1, most=10)
    sharpness: float = option(0.0, "If set, the density is projected, ever more sharply up to this.", least=0, most=64)
    solver: Literal["direct", "iterative"] | None = option(
        None, "LU, or CG with multigrid; none takes the second in 3D."
    )
