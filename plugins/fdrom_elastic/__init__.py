"""A rubber bracket: 3D neo-Hookean elasticity, and the stiffest profile for a given volume."""

import fdrom
from fdrom_elastic.options import BracketOptions


def bracket(options: BracketOptions) -> "fdrom.Problem":
    """The stiffest profile of a 3D hyperelastic bracket, within a limit on its volume."""
    from fdrom_elastic.solid import problem  # loads Firedrake, which `fdrom list` must not wait for

    return problem(options)
