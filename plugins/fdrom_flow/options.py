"""The obstacle plugin's options."""

from dataclasses import dataclass

from fdrom import option


@dataclass(frozen=True)
class ObstacleOptions:
    reynolds: float = option(20.0, "The Reynolds number of the first, round obstacle.", above=0, most=100)
    waves: int = option(8, "The highest Fourier mode of the outline's height.", least=1, most=24)
    refine: int = option(0, "Halve the cells this many times.", least=0, most=4)


@dataclass(frozen=True)
class WakeOptions:
    reynolds: float = option(100.0, "The Reynolds number.", above=0, most=200)
    steps: int = option(80, "Time steps, over two periods of the vortex street.", least=2)
    knots: int = option(13, "The times at which each force is chosen.", least=2, most=50)
    refine: int = option(0, "Halve the cells this many times.", least=-1, most=3)
