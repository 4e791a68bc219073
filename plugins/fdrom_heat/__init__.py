"""Nonlinear heat conduction: a cold plate under four chips, and an oven whose heaters vary in time."""

import fdrom
from fdrom_heat.options import HeatOptions, OvenOptions


def heat(options: HeatOptions) -> "fdrom.Problem":
    """The least pumping power that keeps four chips on a plate below a temperature limit."""
    from fdrom_heat.plate import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)


def oven(options: OvenOptions) -> "fdrom.Study":
    """Four heaters bring a reacting, stirred medium to an even temperature, under a limit at every time step."""
    from fdrom_heat.medium import study

    return study(options)
