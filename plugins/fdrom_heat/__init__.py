"""A cold plate under four chips: nonlinear heat conduction, with a limit on each chip's temperature."""

import importlib
from typing import Any

import fdrom
from fdrom_heat.options import HeatOptions


def heat(options: HeatOptions) -> "fdrom.Problem":
    """The least pumping power that keeps four chips on a plate below a temperature limit."""
    from fdrom_heat.plate import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)


def __getattr__(name: str) -> Any:
    """The names in `plate` are this package's too."""
    if name.startswith("__") or name == "plate":
        raise AttributeError(name)
    return getattr(importlib.import_module("fdrom_heat.plate"), name)
