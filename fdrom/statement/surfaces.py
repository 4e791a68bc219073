"""A mesh's boundaries, by their markers."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from fdrom.base import Array, Comm, InputError
from fdrom.statement.spaces import Marker

Boundary: TypeAlias = Marker | Sequence[Marker]
Markers: TypeAlias = tuple[Marker, ...]
EVERYWHERE = "on_boundary"  # of an extruded mesh, only the sides


def extent(comm: Comm, points: Array) -> tuple[Array, Array]:
    ends = comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)))
    return np.min([least for least, _ in ends], axis=0), np.max([most for _, most in ends], axis=0)


def width(mesh: fd.MeshGeometry) -> float:
    """Along the axis where it is largest."""
    least, most = extent(mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    return float((most - least).max())


def ends(mesh: fd.MeshGeometry) -> Markers:
    return ("bottom", "top") if mesh.extruded and not mesh.extruded_periodic else ()


def markers(mesh: fd.MeshGeometry) -> list[Marker]:
    everywhere = mesh.comm.allgather(mesh.exterior_facets.unique_markers)
    return [*sorted({int(marker) for own in everywhere for marker in own}), *ends(mesh)]


def moving_and_held(mesh: fd.MeshGeometry, boundary: Boundary, fixed: Boundary | None) -> tuple[Markers, Markers]:
    """Without `fixed`, all other marked boundaries are held."""
    marked = markers(mesh)
    moving, held = (tuple(names) if isinstance(names, list | tuple) else (names,) for names in (boundary, fixed))
    if fixed is None:
        held = tuple(name for name in (ends(mesh) if EVERYWHERE in moving else marked) if name not in moving)
    if not moving or any(name not in marked for name in moving + held if name != EVERYWHERE):
        raise InputError(f"the mesh's boundaries are {marked}, so it lacks one of {list(moving + held)}")
    return moving, held


def surface_of(mesh: fd.MeshGeometry, names: Markers) -> ufl.Measure:
    sides = fd.ds_v if mesh.extruded else fd.ds
    whole = {"bottom": fd.ds_b, "top": fd.ds_t, EVERYWHERE: sides}
    measures = [whole[name](domain=mesh) if name in whole else sides(name, domain=mesh) for name in names]
    return sum(measures[1:], measures[0])
