"""The entry point. It leaves Firedrake unloaded until a problem is built, so that listing and bad options are quick."""

import fdrom
from fdrom_euler.options import AirfoilOptions


def build(options: AirfoilOptions) -> "fdrom.Study":
    """An airfoil that matches a target's flow, or has the least transonic drag (DG Euler)."""
    from fdrom_euler.design import study

    return study(options)


airfoil = fdrom.Plugin(AirfoilOptions, build)
