"""A mesh's cells, facets and markers, the cells that hold points, and the levels of a hierarchy."""

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mg.utils import get_level
from pyop2 import op2

from fdrom.base import Array


def owned_entities(mesh: fd.MeshGeometry, kind: str, subdomain: int | str, named: tuple[int, ...] = ()) -> Array:
    """The numbers, in the base mesh, of this rank's cells or facets that an integral of this `kind` runs over.

    The subdomain "otherwise" has those in none of the `named` ones. A facet marker that is unknown is a LookupError.
    """
    entities = mesh.measure_set(kind, subdomain, {kind: named} if named else {})
    return entities.owned_indices if isinstance(entities, op2.Subset) else np.arange(entities.size)


def has_variable_layers(mesh: fd.MeshGeometry) -> bool:
    return bool(mesh.extruded and mesh.variable_layers)


def _facets(mesh: fd.MeshGeometry, support: str) -> Any:
    return {"exterior_facet": mesh.exterior_facets, "interior_facet": mesh.interior_facets}[support]


def facet_numbers(mesh: fd.MeshGeometry, support: str) -> Array:
    """For each "exterior_facet" or "interior_facet", its number within each of its cells."""
    # This is rank-local by nature, and the public accessor would exchange halos.
    return _facets(mesh, support).local_facet_dat._data


def orientations(mesh: fd.MeshGeometry, support: str) -> Array:
    """Those of the cells, or of the facets within each of their cells."""
    data = mesh.local_cell_orientation_dat if support == "cell" else _facets(mesh, support).local_facet_orientation_dat
    return data._data


def facet_markers(mesh: fd.MeshGeometry) -> list[int]:
    """Those that this rank knows, of inner facets too."""
    return [int(marker) for marker in mesh.exterior_facets.unique_markers]


def marks_a_facet(mesh: fd.MeshGeometry, support: str, marker: int) -> bool:
    """Whether a marker is on an "exterior_facet" or an "interior_facet" of this rank."""
    plex = mesh.topology_dm
    points = plex.getStratumIS(FACE_SETS_LABEL, marker).indices if plex.getStratumSize(FACE_SETS_LABEL, marker) else []
    return bool(np.isin(points, _facets(mesh, support).facets).any())


def used_labels(mesh: fd.MeshGeometry, support: str) -> list[int]:
    """The labels that mark some "cell" of this rank, or with another `support`, some facet."""
    plex = mesh.topology_dm
    label = CELL_SETS_LABEL if support == "cell" else FACE_SETS_LABEL
    given = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return [name for name in given if plex.getStratumSize(label, name)]


def parent_mesh(points: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh that a `VertexOnlyMesh` lies in."""
    return points._parent_mesh


def parent_cells(points: fd.MeshGeometry) -> tuple[Array, Array]:
    """For each of this rank's own points, its cell's number in the base mesh, and its layer."""
    numbers = np.arange(points.cell_set.size)
    if parent_mesh(points).extruded:
        return points.cell_parent_base_cell_list[numbers], points.cell_parent_extrusion_height_list[numbers]
    return points.cell_parent_cell_list[numbers], np.zeros_like(numbers)


def coarser_meshes(mesh: fd.MeshGeometry) -> list[fd.MeshGeometry]:
    """Those below a mesh in its hierarchy, from the finest down, with the ones that multigrid's levels skip."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None:
        return []
    return list(hierarchy._meshes[: int(level * hierarchy.refinements_per_level)])[::-1]


def swap_node_locations(mesh: fd.MeshGeometry, cache: Any = None) -> Any:
    """Replace the places of nodes that multigrid's transfers keep, by default with none. Returns the old ones.

    Firedrake does not notice when a move of the mesh outdates them.
    """
    old = mesh.geometric_shared_data_cache
    mesh.geometric_shared_data_cache = defaultdict(dict) if cache is None else cache
    return old
