"""A mesh's boundaries and marked inner facets, by their markers."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.backend.meshes import facet_markers, marks_a_facet
from fdrom.base import Array, Comm, InputError, anywhere, largest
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


def resolution(mesh: fd.MeshGeometry) -> float:
    """The round-off in a coordinate. Far from the origin, as on a map, it is not small beside the cells."""
    return float(np.spacing(largest(mesh.comm, mesh.coordinates.dat.data_ro)))


def ends(mesh: fd.MeshGeometry) -> Markers:
    return ("bottom", "top") if mesh.extruded and not mesh.extruded_periodic else ()


def markers(mesh: fd.MeshGeometry) -> list[Marker]:
    """Those of inner facets too."""
    everywhere = mesh.comm.allgather(facet_markers(mesh))
    return [*sorted({marker for own in everywhere for marker in own}), *ends(mesh)]


def is_inside(mesh: fd.MeshGeometry, name: Marker) -> bool:
    """Whether a marker is on some inner facet."""
    return not isinstance(name, str) and anywhere(mesh.comm, marks_a_facet(mesh, "interior_facet", name))


def is_outside(mesh: fd.MeshGeometry, name: Marker) -> bool:
    """Whether a marker is on some facet of the boundary."""
    return isinstance(name, str) or anywhere(mesh.comm, marks_a_facet(mesh, "exterior_facet", name))


def other_markers(mesh: fd.MeshGeometry, moving: Markers) -> Markers:
    """Those that `moving` does not cover."""
    others = [name for name in markers(mesh) if name not in moving]
    if EVERYWHERE in moving:
        return tuple(name for name in others if name in ends(mesh) or not is_outside(mesh, name))
    return tuple(others)


def moving_and_held(mesh: fd.MeshGeometry, boundary: Boundary, fixed: Boundary | None) -> tuple[Markers, Markers]:
    """Without `fixed`, all other marked facets are held."""
    marked = markers(mesh)
    moving, held = (tuple(names) if isinstance(names, list | tuple) else (names,) for names in (boundary, fixed))
    if fixed is None:
        held = other_markers(mesh, moving)
    if not moving or any(name not in marked for name in moving + held if name != EVERYWHERE):
        raise InputError(f"the mesh's boundaries are {marked}, so it lacks one of {list(moving + held)}")
    for name in moving:
        if not is_outside(mesh, name) and not is_inside(mesh, name):
            raise InputError(f"the marker {name} is on no facet of the mesh, so it cannot move")
    return moving, held


def surface_of(mesh: fd.MeshGeometry, names: Markers) -> ufl.Measure:
    sides = fd.ds_v if mesh.extruded else fd.ds
    whole = {"bottom": fd.ds_b, "top": fd.ds_t, EVERYWHERE: sides}
    measures = [whole[name](domain=mesh) if name in whole else sides(name, domain=mesh) for name in names]
    return sum(measures[1:], measures[0])


def over_facets(integrand: Expr, mesh: fd.MeshGeometry, names: Markers) -> ufl.Form:
    """The integral over the marked facets, be they on the boundary or inside."""
    inner = fd.dS_v if mesh.extruded else fd.dS
    forms = [integrand * surface_of(mesh, (name,)) for name in names if is_outside(mesh, name)]
    forms += [fd.avg(integrand) * inner(name, domain=mesh) for name in names if is_inside(mesh, name)]
    return sum(forms[1:], forms[0])
