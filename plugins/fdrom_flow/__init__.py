"""Navier-Stokes flow past an obstacle, by Taylor-Hood elements: the shape of least drag, and a calmed wake."""

import fdrom
from fdrom_flow.options import ObstacleOptions, WakeOptions


def obstacle(options: ObstacleOptions) -> "fdrom.Problem":
    """The obstacle of least drag in steady Navier-Stokes flow, at fixed area and centre."""
    from fdrom_flow.stream import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)


def wake(options: WakeOptions) -> "fdrom.Study":
    """Two forces behind a cylinder, varying in time, calm its vortex street."""
    from fdrom_flow.street import study

    return study(options)
