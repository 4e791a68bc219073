"""A rubber bracket: 3D neo-Hookean elasticity, and the stiffest profile for a given volume."""

import importlib
from typing import Any

import fdrom
from fdrom_elastic.options import BracketOptions


def bracket(options: BracketOptions) -> "fdrom.Problem":
    """The stiffest profile of a 3D hyperelastic bracket, within a limit on its volume."""
    from fdrom_elastic.solid import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)


def __getattr__(name: str) -> Any:
    """The names in `solid` are this package's too."""
    if name.startswith("__") or name == "solid":
        raise AttributeError(name)
    return getattr(importlib.import_module("fdrom_elastic.solid"), name)
