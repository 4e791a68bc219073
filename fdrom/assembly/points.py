"""Terms at points. Each point is a place in a cell's reference coordinates, so it moves with that cell."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import compile_expression, runtime_quadrature_element
from firedrake.tsfc_interface import as_pyop2_local_kernel
from tsfc import kernel_args
from tsfc.ufl_utils import extract_firedrake_constants, preprocess_expression
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from fdrom.assembly.kernels import Kernel, Source, arity, loop_over
from fdrom.assembly.terms import Term
from fdrom.statement.points import observations, point_data
from fdrom.statement.spaces import in_field


@dataclass(eq=False, kw_only=True)
class PointTerm(Term):
    """`form` is an expression on the mesh. Each constant in `data` stands for a function on the `points`."""

    points: fd.MeshGeometry
    data: dict[fd.Constant, fd.Function] = field(default_factory=dict)

    def compile(self, form: Expr, fields: tuple[int, ...] = ()) -> list[Kernel]:
        lowered = preprocess_expression(form)  # as the compiler will see it: a constant may have cancelled
        if isinstance(lowered, ufl.classes.Zero):
            return []
        mesh, values = self.entities.mesh, fd.FunctionSpace(self.points, "DG", 0)
        element = runtime_quadrature_element(mesh, values.ufl_element(), rt_var_name="rt_X")
        built = compile_expression(mesh.comm, fd.interpolate(form, values), element, domain=mesh, parameters={})
        functions = [mesh.cell_orientations()] if built.oriented else []
        functions += [mesh.cell_sizes] if built.needs_cell_sizes else []
        functions += [mesh.coordinates] if built.needs_external_coords else []
        functions += [extract_coefficients(form)[number] for number in built.coefficient_numbers]
        sources = [Source("function", f, part) for f in functions for part in range(len(f.subfunctions))]
        for constant in extract_firedrake_constants(lowered):
            sources.append(
                Source("datum", self.data[constant]) if constant in self.data else Source("constant", constant)
            )
        if isinstance(built.arguments[-1], kernel_args.TabulationKernelArg):
            sources.append(Source("datum", self.points.reference_coordinates))
        shape = tuple(arity(argument.function_space(), 1) for argument in extract_arguments(form))
        local = as_pyop2_local_kernel(built.ast, built.name, len(built.arguments))
        return [Kernel(loop_over(local, sources, shape, 1, mesh.comm), sources, fields, shape)]

    def compile_derivative(self, form: Expr, by: fd.Function) -> list[Kernel]:
        kernels = []
        for number, space in enumerate(by.function_space().subspaces):
            direction = in_field(fd.TrialFunction(space.collapse()), by, number)
            derivative = expand_derivatives(ufl.derivative(form, by, direction))
            kernels += self.compile(derivative, (number,)) if extract_arguments(derivative) else []
        return kernels

    def has_shape_derivative(self) -> bool:
        return False


def at_points(integral: ufl.Integral) -> tuple[Expr, dict[fd.Constant, fd.Function]]:
    """An integrand over points as an expression on their mesh, and the data for the constants that it gains."""
    points, integrand = integral.ufl_domain(), integral.integrand()
    stand_ins = {data: fd.Constant(np.zeros(data.ufl_shape)) for data in (*point_data(integral), points.coordinates)}
    changes = {observed: observed.ufl_operands[0] for observed in observations(integrand)}
    changes |= stand_ins | {fd.SpatialCoordinate(points): stand_ins[points.coordinates]}
    return ufl.replace(integrand, changes), {constant: data for data, constant in stand_ins.items()}
