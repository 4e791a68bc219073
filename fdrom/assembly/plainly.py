"""A form's value by Firedrake's own assembler, also where that cannot take the form as it is written."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments

from fdrom.backend.forms import reusable_assembly
from fdrom.statement.points import observations, point_integrals, values_at, with_uniforms_observed, without_points


def plain_assembly(form: ufl.BaseForm, parameters: Mapping[str, Any] | None) -> Callable[[], Any]:
    """`assemble(form)`, without its symbolic work at each call."""
    if not isinstance(form, ufl.Form):
        return partial(fd.assemble, form, form_compiler_parameters=parameters)
    at_points = [with_uniforms_observed(integral) for integral in point_integrals(form)]
    if not at_points:
        return reusable_assembly(form, parameters)
    rest = without_points(form)
    if not form.arguments():
        return reusable_assembly(ufl.Form([*rest.integrals(), *at_points]), parameters)
    loads = [load for integral in at_points for load in _point_loads(integral)]

    def assemble() -> fd.Cofunction:
        summed = fd.Cofunction(form.arguments()[0].function_space().dual())
        for part in [rest] * (not rest.empty()) + [fd.interpolate(tested, fd.assemble(own)) for tested, own in loads]:
            summed.dat += fd.assemble(part, form_compiler_parameters=parameters).dat
        return summed

    return assemble


def _point_loads(integral: ufl.Integral) -> list[tuple[ufl.core.expr.Expr, ufl.Form]]:
    """Each expression in the test function, with the form on the points that gives its strength."""
    tested = [own for own in observations(integral.integrand()) if extract_arguments(own.ufl_operands[0])]
    none = {own: ufl.zero(*own.ufl_shape) for own in tested}
    loads = []
    for own in none:
        test = fd.TestFunction(values_at(integral.ufl_domain(), own.ufl_shape))
        loads.append((own.ufl_operands[0], ufl.replace(ufl.Form([integral]), none | {own: test})))
    return loads
