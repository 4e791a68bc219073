"""The heat plugin's options."""

from dataclasses import dataclass

from fdrom import option

COOLANT = 300.0  # K, also the surroundings'


@dataclass(frozen=True)
class HeatOptions:
    power: float = option(200.0, "The chips' total power in W.", above=0)
    limit: float = option(380.0, "The highest mean temperature of a chip in K.", above=COOLANT)
    zones: int = option(5, "Cooling zones along a side; 0 makes every node a control.", least=0, most=14)
    refine: int = option(1, "Halve the cells this many times, from 40 by 40.", least=0, most=5)
