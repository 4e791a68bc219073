"""An obstacle in a stream: steady Navier-Stokes flow by Taylor-Hood elements, and the shape of least drag."""

import importlib
from typing import Any

import fdrom
from fdrom_flow.options import ObstacleOptions


def obstacle(options: ObstacleOptions) -> "fdrom.Problem":
    """The obstacle of least drag in steady Navier-Stokes flow, at fixed area and centre."""
    from fdrom_flow.stream import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)


def __getattr__(name: str) -> Any:
    """The names in `stream` are this package's too."""
    if name.startswith("__") or name == "stream":
        raise AttributeError(name)
    return getattr(importlib.import_module("fdrom_flow.stream"), name)
