"""The quadrature rule that `assemble` would give an integral, made explicit so that its derivatives keep it."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from fdrom.backend.forms import estimated_degree, grouped_integrals
from fdrom.base import InputError
from fdrom.statement.points import point_integrals, without_points
from fdrom.statement.spaces import POINT_FAMILIES

# The compiler parameters that a measure can carry, each with the values that mean "not set".
UNSET: dict[str, tuple[Any, ...]] = {
    "quadrature_degree": ("auto", "default", None, -1, "-1"),
    "quadrature_rule": ("auto", "default", None),
    "max_quadrature_degree": (None,),
    "mode": ("spectral", None),
}


def in_force(parameters: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Firedrake's global compiler parameters, overridden by these; only those that are set."""
    return _set_only(dict(fd.parameters["form_compiler"]) | dict(parameters or {}), UNSET)


def _set_only(parameters: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {key: parameters[key] for key in names if key in parameters and parameters[key] not in UNSET.get(key, ())}


def with_fixed_rules(form: ufl.Form, parameters: Mapping[str, Any] | None = None) -> list[ufl.Integral]:
    """The integrals, grouped as the form compiler groups them, each with its rule in its metadata."""
    if form.empty():
        return []
    grouped = grouped_integrals(form)
    given = in_force(parameters)
    return [_fixed(one, given, [other for other in grouped if _place(other) == _place(one)]) for one in grouped]


def frozen(form: ufl.Form, parameters: Mapping[str, Any] | None = None) -> ufl.Form:
    """The same form, with rules that stay when an expression is put in the place of a function."""
    integrals = with_fixed_rules(expand_derivatives(without_points(form)), parameters)
    named: dict[tuple, set[Any]] = {}
    for integral in integrals:
        named.setdefault(_place(integral)[:2], set()).update(set(integral.subdomain_id()) - {"otherwise"})
    pieces = point_integrals(form)
    for integral in integrals:
        names = integral.subdomain_id()
        if "otherwise" in names:  # no measure can say that: it is everywhere, less the named parts that it skips
            pieces.append(integral.reconstruct(subdomain_id="everywhere"))
            skipped = sorted(named[_place(integral)[:2]] - set(names))
            pieces += [-integral.reconstruct(subdomain_id=name) for name in skipped]
        else:
            pieces += [integral.reconstruct(subdomain_id=name) for name in names]
    return ufl.Form(pieces)


def _place(integral: ufl.Integral) -> tuple[fd.MeshGeometry, str, tuple]:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _fixed(integral: ufl.Integral, given: Mapping[str, Any], kernel: list[ufl.Integral]) -> ufl.Integral:
    metadata = dict(given) | _set_only(integral.metadata(), integral.metadata())
    if "quadrature_degree" not in metadata:
        metadata |= _rule_of_point_spaces(kernel) or _estimated(integral, metadata.get("max_quadrature_degree"))
    return integral.reconstruct(metadata=metadata)


def _rule_of_point_spaces(kernel: list[ufl.Integral]) -> dict[str, Any]:
    """A function that is known only at quadrature points sets the rule of all the integrals in its kernel."""
    functions = [*ufl.Form(kernel).arguments(), *(c for integral in kernel for c in extract_coefficients(integral))]
    elements = [space.ufl_element() for function in functions for space in function.function_space().subspaces]
    rules = {(e.degree(), e.quadrature_scheme() or "default") for e in elements if e.family() in POINT_FAMILIES}
    if len(rules) > 1:
        raise InputError("a form has functions in Quadrature spaces with different rules; give its measure a degree")
    return dict(zip(("quadrature_degree", "quadrature_rule"), rules.pop(), strict=True)) if rules else {}


def _estimated(integral: ufl.Integral, cap: Any) -> dict[str, Any]:
    degree = estimated_degree(integral)
    if degree is None:
        return {}
    return {"quadrature_degree": cap if cap is not None and np.max(degree) > np.max(cap) else degree}
