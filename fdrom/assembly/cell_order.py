"""An order of the cells that does not depend on the partition, and that keeps neighbours together."""

import numpy as np

from fdrom.assembly.forms import Forms
from fdrom.base import Array
from fdrom.statement.surfaces import extent

BITS = 21  # for each of three axes, in a key of 64
# Any irrational numbers serve, so that round-off decides no bit of a centre on a regular mesh.
STRETCH = np.pi / 4
SHIFT = np.e / 30


def cell_places(forms: Forms, coordinates: Array) -> Array:
    """For each own weight of a sample, its place among all: equation by equation, along Morton's Z curve."""
    mesh = forms.mesh
    comm = forms.comm
    cells = forms.entities("cell")
    nodes = coordinates[cells.dofs(forms.layout_of(mesh.coordinates))]
    centres = nodes.reshape(len(nodes), nodes.shape[1] // mesh.geometric_dimension, mesh.geometric_dimension).mean(1)
    least, most = extent(comm, centres)
    boxes = ((SHIFT + STRETCH * (centres - least) / ((most - least).max() or 1.0)) * 2**BITS).astype(np.int64)
    keys = np.zeros(len(centres), np.int64)
    for bit in reversed(range(BITS)):
        for axis in boxes.T:
            keys = 2 * keys + (axis >> bit & 1)
    parts = comm.gather(keys)
    own = None
    if parts is not None:
        own = np.split(np.concatenate(parts).argsort(kind="stable").argsort(), np.cumsum([len(p) for p in parts[:-1]]))
    own = comm.scatter(own)
    count = comm.allreduce(len(keys))
    places = np.empty(forms.cells.owned, np.int64)
    for number in range(len(forms.states)):
        places[cells.dofs(forms.cells, number)[:, 0]] = own + number * count
    return places
