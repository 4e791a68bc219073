"""The compiler's kernels in the backend's loops, and its view of forms, against `assemble`."""

import numpy as np
import pyop2.compilation
import pytest
from firedrake import *
from pytest import approx

from fdrom.backend import compiler, forms, kernels, loops, meshes, spaces


@pytest.fixture(scope="module")
def field():
    return Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1), val=np.arange(9.0) ** 2)


def looped(kernel, mesh, support, entities):
    """The scalar of each entity."""
    inputs, sizes, tables = [], [], []
    for kind, terminal, _ in kernel.sources:
        values = meshes.facet_numbers(mesh, support)[entities] if kind == "facet" else terminal.dat.data_ro
        inputs.append(values)
        sizes.append(values.size if kind == "constant" else values[0].size)
        if kind == "function":
            space = terminal.function_space()
            is_at_points = space.mesh() is not mesh
            nodes = (
                np.arange(len(values))[:, None]
                if is_at_points
                else spaces.node_table(mesh, space, support, entities, [])
            )
            entries = nodes[:, :, None] * sizes[-1] + np.arange(sizes[-1])
            tables.append(entries.astype(PETSc.IntType))
            sizes[-1] = entries[0].size
    output = np.zeros(len(entities))
    loop = loops.compiled_loop(kernel, 1, sizes, mesh.comm)
    loop(0, len(entities), *(array.ctypes.data for array in (output, *inputs, *tables)))
    return output


def test_a_loop_over_facets_adds_up_to_the_integral(field):
    mesh, form = field.function_space().mesh(), Constant([2.0, 3.0])[1] * field * ds
    (kernel,) = kernels.local_kernels(form, mesh)
    assert [source.kind for source in kernel.sources] == ["function", "function", "constant", "facet"]
    facets = meshes.owned_entities(mesh, "exterior_facet", "otherwise")
    assert looped(kernel, mesh, "exterior_facet", facets).sum() == approx(assemble(form))


def test_the_cache_of_loops_tells_forms_and_compiler_parameters_apart(field, monkeypatch):
    mesh = field.function_space().mesh()
    cells = meshes.owned_entities(mesh, "cell", "otherwise")

    def summed(form):
        return looped(*kernels.local_kernels(form, mesh), mesh, "cell", cells).sum()

    exact = summed(field**2 * dx)
    assert (exact, summed(field * dx)) == approx((assemble(field**2 * dx), assemble(field * dx)))
    monkeypatch.setitem(parameters["form_compiler"], "quadrature_degree", 1)
    assert summed(field**2 * dx) == approx(assemble(field**2 * dx(degree=1))) != approx(exact)


def test_a_point_kernel_evaluates_at_each_point(field):
    mesh, factor = field.function_space().mesh(), Constant(3.0)
    points = VertexOnlyMesh(mesh, [[0.1, 0.7], [0.8, 0.1]])
    values = looped(kernels.point_kernel(factor * field, mesh, points), mesh, "cell", meshes.parent_cells(points)[0])
    assert values == approx(3 * assemble(interpolate(field, FunctionSpace(points, "DG", 0))).dat.data_ro)
    assert (
        kernels.point_kernel(derivative(factor * field, Function(field.function_space()), field), mesh, points) is None
    )


def test_a_mixed_form_has_rows_and_kernels_for_its_nonzero_fields(field):
    space = field.function_space()
    _, second = TestFunctions(space * space)
    ((index, rows),) = forms.by_test_field(field * second * dx).items()
    assert index == 1 and rows.arguments()[0].ufl_element() == space.ufl_element()
    assert [kernel.fields for kernel in kernels.local_kernels(field * second * dx, space.mesh())] == [(1,)]
    assert list(forms.by_test_field(field * TestFunction(space) * dx)) == [0]


def test_integrals_are_grouped_and_get_a_degree(field):
    grouped = forms.grouped_integrals(field * ds + field**3 * ds(1))
    assert {own.subdomain_id(): forms.estimated_degree(own) for own in grouped} == {(1,): 3, ("otherwise",): 1}


def test_the_cache_of_degrees_tells_the_spaces_of_interpolations_apart(field):
    for degree in (1, 3):
        form = interpolate(field, FunctionSpace(field.function_space().mesh(), "CG", degree)) ** 2 * dx
        assert forms.estimated_degree(*form.integrals()) == 2 * degree


def test_a_reusable_assembly_reads_the_present_values(field):
    constant = Constant(1.0)
    area = forms.reusable_assembly(constant * dx(domain=field.function_space().mesh()), None)
    first = area()
    constant.assign(2.0)
    assert (first, area()) == approx((1, 2))


def test_an_expression_in_constants_has_a_value():
    assert forms.evaluated(sqrt(Constant(4.0)) + 1) == approx(3)


def test_the_compiler_has_fdroms_settings():
    compiler.identify_the_compiler_once()
    assert pyop2.compilation._compiler is not None
    own, copied = compiler.loaded_settings()
    for settings in (own, copied):
        assert "FDROM_PROCESSOR" in settings["cflags"] and {"cxxflags", "check_src_hashes"} <= set(settings)


def test_an_operation_is_rebuilt_on_other_operands():
    assert forms.evaluated(forms.rebuilt(Constant(1.0) / Constant(1.0), [Constant(6.0), Constant(2.0)])) == approx(3)
