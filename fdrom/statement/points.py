"""Point data: integrals over a `VertexOnlyMesh`, which are sums over its points."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.backend.meshes import parent_mesh
from fdrom.base import Array, InputError, numbered
from fdrom.statement.spaces import Space, is_real, with_shape

SHOWN = 3  # points that an error names
SPELLING = "write sensors(u) in an integral over sensors.dx, with sensors = fdrom.Sensors(mesh, points)"
_TESTED = ufl.classes.Label()


def is_points(mesh: fd.MeshGeometry) -> bool:
    return isinstance(mesh.topology, fd.VertexOnlyMeshTopology)


def values_at(points: fd.MeshGeometry, shape: tuple[int, ...] = ()) -> Space:
    """The space with a value of this shape at each point."""
    return with_shape(fd.FunctionSpace(points, "DG", 0), shape)


@no_annotations
def given_numbers(points: fd.MeshGeometry) -> Array:
    """The place of each of this rank's points in the list that the mesh was made from, rank after rank."""
    given = fd.Function(values_at(points.input_ordering))
    given.dat.data_wo[:] = numbered(points.comm, len(given.dat.data_ro))
    return fd.Function(values_at(points)).interpolate(given).dat.data_ro.round().astype(int)


def tested_at_points(expression: Expr) -> Expr:
    """Marks an expression in the test function. UFL would take its interpolation for a form, and add it as one."""
    return ufl.classes.Variable(expression, _TESTED)


def point_integrals(form: ufl.Form) -> list[ufl.Integral]:
    return [integral for integral in form.integrals() if is_points(integral.ufl_domain())]


def without_points(form: ufl.Form) -> ufl.Form:
    plain = [integral for integral in form.integrals() if not is_points(integral.ufl_domain())]
    return form if len(plain) == len(form.integrals()) else ufl.Form(plain)


def observations(expression: Expr | ufl.Form) -> list[Expr]:
    """The outermost interpolations and tests at points, in the order in which they are written."""
    pending = [i.integrand() for i in expression.integrals()] if isinstance(expression, ufl.Form) else [expression]
    found: list[Expr] = []
    seen: set[int] = set()
    while pending:
        if id(node := pending.pop(0)) not in seen:
            seen.add(id(node))
            if isinstance(node, ufl.Interpolate) or any(operand is _TESTED for operand in node.ufl_operands):
                found.append(node)
            else:
                pending += node.ufl_operands
    return found


def point_data(integral: ufl.Integral) -> list[fd.Function]:
    """The functions in an integral that have a value for each point."""
    return [f for f in extract_coefficients(integral) if f.function_space().mesh() is integral.ufl_domain()]


def with_uniforms_observed(integral: ufl.Integral) -> ufl.Integral:
    """Firedrake reads the mesh's functions at points only through an interpolation, even those in the R space."""
    points = integral.ufl_domain()
    integrand = integral.integrand()
    uniforms = [f for f in extract_coefficients(integrand) if is_real(f.function_space())]
    if not uniforms:
        return integral
    hidden = {observed: fd.Function(values_at(points, observed.ufl_shape)) for observed in observations(integrand)}
    changes = {f: fd.interpolate(f, values_at(points, f.ufl_shape)) for f in uniforms}
    changes |= {stand_in: observed for observed, stand_in in hidden.items()}
    return integral.reconstruct(integrand=ufl.replace(ufl.replace(integrand, hidden), changes))


def check_points(integral: ufl.Integral, mesh: fd.MeshGeometry) -> None:
    points = integral.ufl_domain()
    integrand = with_uniforms_observed(integral).integrand()
    if parent_mesh(points) is not mesh:
        advice = "build the VertexOnlyMesh on the state's mesh"
        if is_points(parent_mesh(points)):
            advice = "interpolate the data from input_ordering onto the VertexOnlyMesh itself, and integrate there"
        raise InputError(f"a form has points that do not lie in the state's mesh; {advice}")
    if integral.integral_type() != "cell" or integral.subdomain_id() != "everywhere":
        raise InputError("an integral over points must take all of them, as dx(points) does; weigh them by a function")
    for observed in observations(integrand):
        operand = observed.ufl_operands[0]
        if isinstance(observed, ufl.Interpolate) and observed.target_space.mesh() is not points:
            raise InputError(f"an integral over points holds an interpolation onto another mesh; {SPELLING}")
        if extract_type(operand, ufl.classes.BaseFormOperator) or set(extract_domains(operand)) - {mesh}:
            raise InputError("what is interpolated onto points must be a plain expression on the state's mesh")
    rest = ufl.replace(integrand, {o: fd.Function(values_at(points, o.ufl_shape)) for o in observations(integrand)})
    if extract_type(rest, ufl.classes.BaseFormOperator) or set(extract_domains(rest)) - {points}:
        raise InputError(f"an integral over points reads the mesh, or a function on it, directly; {SPELLING}")


def listed_places(places: list[list[float]]) -> str:
    named = ", ".join(f"({', '.join(f'{x:.6g}' for x in place)})" for place in places[:SHOWN])
    return named + ", …" * (len(places) > SHOWN)


def check_values(forms: list[ufl.Form]) -> None:
    """Refuse point data with missing values."""
    for integral in (integral for form in forms for integral in point_integrals(form)):
        points = integral.ufl_domain()
        for data in point_data(integral):
            values = data.dat.data_ro
            is_missing = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            own = points.coordinates.dat.data_ro.reshape(len(values), points.geometric_dimension)[is_missing]
            if places := sorted(place for part in points.comm.allgather(own.tolist()) for place in part):
                raise InputError(
                    f"the point data {data.name()!r} have missing values (NaN or infinite) at {len(places)} of their"
                    f" points: {listed_places(places)}. Leave those points out, or give them any number and a weight of"
                    " zero"
                )
