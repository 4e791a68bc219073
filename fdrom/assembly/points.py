"""Terms at points. Each point is a place in a cell's reference coordinates, so it moves with that cell."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from fdrom.assembly.kernels import Kernel, arity, looped
from fdrom.assembly.terms import Term
from fdrom.backend.kernels import LocalKernel, Source, point_kernel
from fdrom.statement.points import observations, point_data
from fdrom.statement.spaces import in_field


@dataclass(eq=False, kw_only=True)
class PointTerm(Term):
    """`form` is an expression on the mesh. Each constant in `data` stands for a function on the `points`."""

    points: fd.MeshGeometry
    data: dict[fd.Constant, fd.Function] = field(default_factory=dict)

    def compile(self, form: Expr, fields: tuple[int, ...] = ()) -> list[Kernel]:
        mesh = self.entities.mesh
        local = point_kernel(form, mesh, self.points)
        if local is None:
            return []
        sources = [Source("datum", self.data[s.terminal]) if s.terminal in self.data else s for s in local.sources]
        shape = tuple(arity(argument.function_space(), 1) for argument in extract_arguments(form))
        return [looped(LocalKernel(local.code, sources, fields), shape, 1, mesh.comm)]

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
    points = integral.ufl_domain()
    integrand = integral.integrand()
    stand_ins = {data: fd.Constant(np.zeros(data.ufl_shape)) for data in (*point_data(integral), points.coordinates)}
    changes = {observed: observed.ufl_operands[0] for observed in observations(integrand)}
    changes |= stand_ins | {fd.SpatialCoordinate(points): stand_ins[points.coordinates]}
    return ufl.replace(integrand, changes), {constant: data for data, constant in stand_ins.items()}
