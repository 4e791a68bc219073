"""TSFC's element kernels, each with the inputs that it takes."""

from typing import Literal, NamedTuple

import firedrake as fd
import loopy
import ufl
from firedrake.interpolation import compile_expression, runtime_quadrature_element
from firedrake.tsfc_interface import KernelInfo, compile_form
from tsfc import kernel_args
from tsfc.ufl_utils import extract_firedrake_constants, preprocess_expression
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from fdrom.base import InputError


class Source(NamedTuple):
    """One input of a kernel: a field of a function, a constant, or numbers of each entity's own."""

    kind: Literal["function", "constant", "facet", "orientation", "weights"]
    terminal: fd.Function | fd.Constant = None
    field: int = 0


class LocalKernel(NamedTuple):
    """The `code` for one entity, with its inputs in order. `fields` names the field of each of a form's arguments.

    Kernels with one `key` have the same code.
    """

    code: loopy.TranslationUnit
    key: str
    sources: list[Source]
    fields: tuple[int, ...] = ()


def local_kernels(form: ufl.Form, mesh: fd.MeshGeometry) -> list[LocalKernel]:
    """One for each nonzero block of a form with a single integral."""
    # This is what TSFC's own cache goes by. A hash of the code would take longer than loading it does.
    parameters = dict(fd.parameters["form_compiler"])
    key = f"{form.signature()} {sorted(parameters.items())}"
    return [
        LocalKernel(info.kernel.code, f"{key} {n}", _sources(form, info, mesh), tuple(index or 0 for index in indices))
        for n, (indices, info) in enumerate(compile_form(form, "form", parameters))
    ]


def _sources(form: ufl.Form, info: KernelInfo, mesh: fd.MeshGeometry) -> list[Source]:
    functions = (Source("function", form.coefficients()[i], j) for i, parts in info.coefficient_numbers for j in parts)
    constants = (Source("constant", extract_firedrake_constants(form)[i]) for i in info.constant_numbers)
    sources = []
    for argument in info.arguments[1:]:
        match argument:
            case kernel_args.CoordinatesKernelArg():
                sources.append(Source("function", mesh.coordinates))
            case kernel_args.CellOrientationsKernelArg():
                sources.append(Source("function", mesh.cell_orientations()))
            case kernel_args.CellSizesKernelArg():
                sources.append(Source("function", mesh.cell_sizes))
            case kernel_args.CoefficientKernelArg():
                sources.append(next(functions))
            case kernel_args.ConstantKernelArg():
                sources.append(next(constants))
            case kernel_args.ExteriorFacetKernelArg() | kernel_args.InteriorFacetKernelArg():
                sources.append(Source("facet"))
            case (
                kernel_args.OrientationsCellKernelArg()
                | kernel_args.OrientationsExteriorFacetKernelArg()
                | kernel_args.OrientationsInteriorFacetKernelArg()
            ):
                sources.append(Source("orientation"))
            case _:
                raise InputError(f"a form needs a kind of kernel input that fdrom lacks: {type(argument).__name__}")
    return sources


def point_kernel(expression: Expr, mesh: fd.MeshGeometry, points: fd.MeshGeometry) -> LocalKernel | None:
    """Evaluates a scalar on the mesh at one of the points, from the data of that point's cell. None if it is zero."""
    simplified = preprocess_expression(expression)  # as the compiler will see it: a constant may have cancelled
    if isinstance(simplified, ufl.classes.Zero):
        return None
    values = fd.FunctionSpace(points, "DG", 0)
    element = runtime_quadrature_element(mesh, values.ufl_element(), rt_var_name="rt_X")
    built = compile_expression(mesh.comm, fd.interpolate(expression, values), element, domain=mesh, parameters={})
    functions = [mesh.cell_orientations()] if built.oriented else []
    functions += [mesh.cell_sizes] if built.needs_cell_sizes else []
    functions += [mesh.coordinates] if built.needs_external_coords else []
    functions += [extract_coefficients(expression)[number] for number in built.coefficient_numbers]
    sources = [Source("function", f, part) for f in functions for part in range(len(f.subfunctions))]
    sources += [Source("constant", constant) for constant in extract_firedrake_constants(simplified)]
    if isinstance(built.arguments[-1], kernel_args.TabulationKernelArg):
        sources.append(Source("function", points.reference_coordinates))
    return LocalKernel(built.ast, loopy.tools.LoopyKeyBuilder()(built.ast), sources)
