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


@dataclass(frozen=True)
class OvenOptions:
    limit: float = option(0.95, "The highest mean temperature over the heaters, at any step.", above=0)
    steps: int = option(100, "Time steps.", least=2)
    knots: int = option(11, "The times at which each heater's power is chosen.", least=2, most=50)
    refine: int = option(0, "Halve the cells this many times, from 32 by 32.", least=-3, most=4)
