"""The bracket plugin's options."""

from dataclasses import dataclass
from typing import Literal

from fdrom import option


@dataclass(frozen=True)
class BracketOptions:
    load: float = option(100.0, "The downward force on the free end in N.", above=0)
    volume: float = option(0.8, "The largest volume, as a share of the block's.", least=0.5, most=1.2)
    stations: int = option(12, "Control points along the top, and along the bottom.", least=1, most=40)
    refine: int = option(0, "Halve the cells this many times, from 24 by 8 by 8.", least=0, most=3)
    solver: Literal["iterative", "direct"] = option("iterative", "CG with algebraic multigrid, or LU.")
