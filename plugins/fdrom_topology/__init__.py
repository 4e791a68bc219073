"""Topology optimization: where to put a given amount of material."""

import fdrom
from fdrom_topology.options import TopologyOptions


def topology(options: TopologyOptions) -> "fdrom.Study":
    """The layout of material for the stiffest cantilever, in 2D or 3D, or for the coolest heat sink."""
    from fdrom_topology.layouts import study  # loads Firedrake, which `fdrom list` must not wait for

    return study(options)
