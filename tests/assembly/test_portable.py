"""Fields keep their values on a mesh whose cells and nodes are numbered differently."""

import numpy as np
import pytest
from firedrake import *

from fdrom.assembly.checkpoint_fields import PortableField, matches

SPACES = {
    "periodic": lambda order: FunctionSpace(PeriodicUnitSquareMesh(4, 3, reorder=order), "CG", 2),
    "discontinuous": lambda order: TensorFunctionSpace(
        UnitSquareMesh(4, 3, reorder=order), "DG", 1, variant="equispaced"
    ),
    "extruded": lambda order: FunctionSpace(ExtrudedMesh(UnitSquareMesh(3, 2, reorder=order), 2), "CG", 1),
    "oriented": lambda order: FunctionSpace(UnitSquareMesh(4, 3, reorder=order), "RT", 1),
}


@pytest.mark.parametrize("name", SPACES)
def test_values_follow_their_points(name):
    functions, fields = [], []
    for space in map(SPACES[name], (True, False)):
        x = SpatialCoordinate(space.mesh())
        wave = sin(2 * pi * x[0]) + 2 * cos(2 * pi * x[1])
        functions.append(Function(space).interpolate([wave, wave * x, wave * outer(x, x)][len(space.value_shape)]))
        fields.append(PortableField(space))
    here, there = matches(fields[1].points, fields[0].points)
    assert len(here) == len(set(there)) == len(fields[1].points) and (here != there).any()
    moved = Function(functions[1].function_space())
    fields[1].assign(moved, fields[0].values(functions[0])[there])
    assert moved.dat.data_ro == pytest.approx(functions[1].dat.data_ro, abs=1e-12)


def test_a_trace_field_survives_on_the_same_mesh():
    space = FunctionSpace(UnitSquareMesh(3, 3), "HDiv Trace", 0)
    field, function, moved = PortableField(space), Function(space, val=np.arange(33.0)), Function(space)
    field.assign(moved, field.values(function))
    assert moved.dat.data_ro == pytest.approx(np.arange(33.0))
