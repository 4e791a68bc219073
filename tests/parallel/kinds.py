"""A script for `fdrom run`. The variable KIND names its problem."""

import os

import numpy as np
from firedrake import *
from irksome import Dt, RadauIIA

import fdrom
import other_meshes
from rerun import MESH, V, X, diffuser, taped, v


def replayed():
    def heated(source):
        solver, right, u = diffuser()
        right.assign(source)
        solver.solve()
        return assemble(((u + u**3 - X) ** 2 + 0.01 * source**2) * dx)

    return fdrom.from_pyadjoint(taped(heated, Function(V, name="source")), upper=0.8, replay=True)


def point_sources_in_stages():
    sensors = fdrom.Sensors(MESH, [0.9, 0.1, 0.6])
    u, strengths = Function(V), sensors.data([-9, 0, 0], name="strengths")
    residual = (Dt(u) * v + (1 + u**2) * u.dx(0) * v.dx(0)) * dx - strengths * sensors(v) * sensors.dx
    misfit = (sensors(u) - sensors.data([3.0, 0.5, 1.7])) ** 2 * sensors.dx
    return fdrom.Problem(
        residual,
        u,
        time=fdrom.TimeSteps(np.linspace(0, 1, 5), scheme=RadauIIA(2)),
        objective=fdrom.over_time(misfit) + 0.01 * strengths**2 * sensors.dx,
        controls=fdrom.Control(strengths),
    )


KINDS = {"replayed": replayed, "stages": point_sources_in_stages, "meshes": other_meshes.steady}
problem = KINDS[os.environ["KIND"]]()
