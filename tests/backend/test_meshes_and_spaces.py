"""What the backend reads of meshes and spaces, against their geometry."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

from fdrom.backend import meshes, spaces


@pytest.fixture(scope="module")
def square():
    return UnitSquareMesh(2, 2)


def corners(mesh, support, base, layers=()):
    table = spaces.node_table(mesh, mesh.coordinates.function_space(), support, base, list(layers))
    return mesh.coordinates.dat.data_ro[table]


def test_nodes_are_counted(square):
    space = VectorFunctionSpace(square, "CG", 2)
    assert (spaces.owned_nodes(space), spaces.local_nodes(space), spaces.nodes_per_cell(space)) == (25, 25, 6)


def test_a_marked_facet_lies_opposite_the_corner_with_its_number(square):
    facets = meshes.owned_entities(square, "exterior_facet", 2)
    numbers = meshes.facet_numbers(square, "exterior_facet")[facets].ravel()
    x = corners(square, "exterior_facet", facets)[:, :, 0]
    assert len(facets) == 2 and ((x == 1) == (np.arange(3) != numbers[:, None])).all()


def test_both_cells_of_an_inner_facet_name_the_same_corners(square):
    facets = meshes.owned_entities(square, "interior_facet", "otherwise")
    sides = corners(square, "interior_facet", facets).reshape(-1, 2, 3, 2)
    is_on_facet = np.arange(3) != meshes.facet_numbers(square, "interior_facet")[facets][:, :, None]
    middles = (sides * is_on_facet[..., None]).sum(axis=2)
    assert len(facets) == 8 and middles[:, 0] == approx(middles[:, 1])


def test_otherwise_leaves_out_the_named_subdomains(square):
    assert len(meshes.owned_entities(square, "exterior_facet", "otherwise", (1, 2, 3))) == 2
    assert meshes.owned_entities(square, "cell", "otherwise").tolist() == list(range(8))
    with pytest.raises(LookupError):
        meshes.owned_entities(square, "exterior_facet", 9)


def test_each_entity_has_an_orientation_for_each_side(square):
    sizes = [meshes.orientations(square, support).size for support in ("cell", "exterior_facet", "interior_facet")]
    assert sizes == [8, 8, 16]


def test_markers_and_labels_are_listed(square):
    assert sorted(meshes.facet_markers(square)) == sorted(meshes.used_labels(square, "exterior_facet")) == [1, 2, 3, 4]
    assert meshes.marks_a_facet(square, "exterior_facet", 1) and not meshes.marks_a_facet(square, "interior_facet", 1)
    marked = RelabeledMesh(square, [Function(FunctionSpace(square, "DG", 0), val=np.ones(8))], [7])
    assert meshes.used_labels(square, "cell") == [] and meshes.used_labels(marked, "cell") == [7]


@pytest.mark.filterwarnings("ignore:Variable layer extrusion")
def test_nodes_climb_with_the_layers():
    mesh = ExtrudedMesh(UnitIntervalMesh(1), 4)
    heights = corners(mesh, "cell", np.zeros(4, int), [np.arange(4)])[:, :, 1]
    assert heights.min(axis=1) == approx(np.arange(4) / 4) and np.ptp(heights, axis=1) == approx(0.25)
    assert not meshes.has_variable_layers(mesh)
    assert meshes.has_variable_layers(ExtrudedMesh(UnitIntervalMesh(2), [[0, 1], [0, 2]], layer_height=1.0))


def test_the_top_nodes_of_a_periodic_extrusion_are_the_bottom_ones():
    space = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(1), 3, periodic=True), "CG", 1)
    table = spaces.node_table(space.mesh(), space, "cell", np.zeros(3, int), [np.arange(3)])
    assert np.bincount(table.ravel()).tolist() == [2] * 6


@pytest.mark.parametrize("is_extruded", [False, True])
def test_a_point_lies_in_its_parent_cell(square, is_extruded):
    mesh = ExtrudedMesh(UnitIntervalMesh(2), 2) if is_extruded else square
    points = VertexOnlyMesh(mesh, [[0.1, 0.7], [0.8, 0.1]])
    base, layer = meshes.parent_cells(points)
    cells, places = corners(mesh, "cell", base, [layer]), points.coordinates.dat.data_ro
    assert meshes.parent_mesh(points) is mesh
    assert len(cells) == 2 and (cells.min(axis=1) < places).all() and (places < cells.max(axis=1)).all()


def test_the_coarser_meshes_include_those_between_levels(square):
    finest = MeshHierarchy(UnitIntervalMesh(1), 1, refinements_per_level=2)[-1]
    assert [FunctionSpace(mesh, "DG", 0).dim() for mesh in meshes.coarser_meshes(finest)] == [2, 1]
    assert meshes.coarser_meshes(square) == []


def test_transfers_keep_their_node_locations_where_they_can_be_swapped():
    coarse, fine = MeshHierarchy(UnitIntervalMesh(1), 1)
    prolong(Function(FunctionSpace(coarse, "CG", 1)), Function(FunctionSpace(fine, "CG", 1)))
    kept = meshes.swap_node_locations(fine)
    assert any(kept.values()) and not meshes.swap_node_locations(fine, kept)
    assert meshes.swap_node_locations(fine) is kept


def test_elements_are_told_apart(square):
    lagrange, morley = FunctionSpace(square, "CG", 1), FunctionSpace(square, "Morley", 2)
    assert spaces.is_physically_mapped(morley) and spaces.is_physically_mapped(VectorFunctionSpace(square, "Morley", 2))
    assert not spaces.is_physically_mapped(lagrange)
    assert spaces.has_pointwise_dual_basis(lagrange)
    assert not spaces.has_pointwise_dual_basis(FunctionSpace(square, "RT", 2))
    embedding = spaces.embedding_element(FunctionSpace(square, "RT", 1))
    assert embedding.sobolev_space == L2 and embedding.reference_value_shape == (2,) and embedding.degree() == 1


def test_a_rule_at_the_nodes_sums_the_nodal_values(square):
    space = FunctionSpace(square, "CG", 1)
    field = Function(space, val=np.arange(9.0))
    summed = assemble(field / abs(JacobianDeterminant(square)) * dx(scheme=spaces.rule_at_nodes(space), degree=1))
    assert summed == approx(field.dat.data_ro[space.cell_node_list].sum())
