"""Terms at points. Each point is a place in a cell's reference coordinates, so it moves with that cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from fdrom.assembly.kernels import ComponentKernel, Feed, Kernel, arity, looped
from fdrom.assembly.terms import Term, along_constants
from fdrom.backend.kernels import Source, point_kernel
from fdrom.base import Array
from fdrom.statement.points import observations, point_data
from fdrom.statement.spaces import in_field


@dataclass(eq=False, kw_only=True)
class PointTerm(Term):
    """`form` is an expression on the mesh. Each constant in `data` stands for a function on the `points`.

    The compiler takes only one argument at points. So in a residual, the function `test` stands for the test function.
    """

    points: fd.MeshGeometry
    data: dict[fd.Constant, fd.Function] = field(default_factory=dict)
    test: fd.Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reads |= {function for constant, function in self.data.items() if constant in self.reads}

    def against_adjoint(self) -> Expr:
        assert self.equation is not None
        return ufl.replace(self.form, {self.test: fd.split(self.equation.adjoint)[self.index]})

    def compile(self, form: Expr) -> list[Kernel]:
        if self.test is None or self.test not in extract_coefficients(form):
            return self._kernels(form, ())
        return self._by_function(form, self.test)

    def compile_derivative(self, form: Expr, by: fd.Function) -> list[Kernel]:
        stand_in = next((constant for constant, function in self.data.items() if function is by), None)
        if stand_in is not None:
            direction = fd.Constant(np.zeros(by.ufl_shape))
            kernels = self.compile(along_constants(form, {stand_in: direction}, self.entities.mesh))
            return [ComponentKernel(k, direction) for k in kernels if any(s.terminal is direction for s in k.sources)]
        kernels = self._by_function(form, by)
        return [_Tested(k, self.test) if any(s.terminal is self.test for s in k.sources) else k for k in kernels]

    def has_shape_derivative(self) -> bool:
        return False

    def _by_function(self, form: Expr, by: fd.Function) -> list[Kernel]:
        kernels = []
        for number, space in enumerate(by.function_space().subspaces):
            direction = in_field(fd.TrialFunction(space.collapse()), by, number)
            derivative = expand_derivatives(ufl.derivative(form, by, direction))
            kernels += self._kernels(derivative, (number,)) if extract_arguments(derivative) else []
        return kernels

    def _kernels(self, form: Expr, fields: tuple[int, ...]) -> list[Kernel]:
        mesh = self.entities.mesh
        local = point_kernel(form, mesh, self.points)
        if local is None:
            return []
        sources = [Source("function", self.data[s.terminal]) if s.terminal in self.data else s for s in local.sources]
        shape = tuple(arity(argument.function_space(), 1) for argument in extract_arguments(form))
        return [looped(local._replace(sources=sources, fields=fields), shape, 1, mesh.comm)]


class _Tested(Kernel):
    """A kernel that is linear in a function, with a row for each of that function's entries in a cell."""

    def __init__(self, kernel: Kernel, test: fd.Function) -> None:
        self.count = arity(test.function_space(), 1)
        super().__init__(kernel, kernel.sources, (0, *kernel.fields), (self.count, *kernel.shape))
        self.inner = kernel
        self.slot = [source.terminal is test for source in kernel.sources].index(True)

    def _each(self, feeds: Sequence[Feed]) -> list[list[Feed]]:
        table = np.zeros_like(feeds[self.slot].table)
        table[...] = np.arange(self.count)
        return [[*feeds[: self.slot], Feed(unit, table), *feeds[self.slot + 1 :]] for unit in np.eye(self.count)]

    def __call__(self, feeds: Sequence[Feed], start: int, stop: int) -> Array:
        return np.stack([self.inner(own, start, stop) for own in self._each(feeds)], axis=1)

    def at_steps(self, feeds: Sequence[Feed], count: int, entities: int) -> Array:
        return np.stack([self.inner.at_steps(own, count, entities) for own in self._each(feeds)], axis=2)


def at_points(integral: ufl.Integral) -> tuple[Expr, dict[fd.Constant, fd.Function]]:
    """An integrand over points as an expression on their mesh, and the data for the constants that it gains."""
    points = integral.ufl_domain()
    integrand = integral.integrand()
    stand_ins = {data: fd.Constant(np.zeros(data.ufl_shape)) for data in (*point_data(integral), points.coordinates)}
    changes = {observed: observed.ufl_operands[0] for observed in observations(integrand)}
    changes |= stand_ins | {fd.SpatialCoordinate(points): stand_ins[points.coordinates]}
    return ufl.replace(integrand, changes), {constant: data for data, constant in stand_ins.items()}


def by_test_field(term: PointTerm) -> list[PointTerm]:
    """A residual's term, whose form still has the test function, for each field that it tests."""
    assert term.equation is not None
    state = term.equation.state
    terms = []
    for index, space in enumerate(state.function_space().subspaces):
        test = fd.Function(space.collapse())
        whole = dict.fromkeys(extract_arguments(term.form), in_field(test, state, index))
        form = expand_derivatives(ufl.replace(term.form, whole))
        if test in extract_coefficients(form):
            terms.append(replace(term, form=form, index=index, test=test, kernels={}))
    return terms
