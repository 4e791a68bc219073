"""Validates the priors of a statement's controls."""

import ufl

from fdrom.base import InputError
from fdrom.statement.controls import Control
from fdrom.statement.dependence import terminals
from fdrom.statement.points import is_points
from fdrom.statement.priors import Gaussian, StatedField
from fdrom.statement.problem import Statement
from fdrom.statement.shape.free_shape import FreeShape
from fdrom.statement.spaces import mesh_of, name_of
from fdrom.statement.subdomains import check_subdomains
from fdrom.statement.time import kinds

KINDS = "fdrom.Gaussian(mean, deviation) for numbers, or fdrom.GaussianField(space, deviation=..., length=...)"


def check_priors(problem: Statement) -> None:
    for control, name in zip(problem.controls, problem.control_names, strict=True):
        what = f"the prior of {name!r}"
        if control.prior is None:
            continue
        if isinstance(control, FreeShape):
            raise InputError("a FreeShape takes no prior; use a ShapeControl, with a Gaussian for its amplitudes")
        if isinstance(control.prior, Gaussian):
            _check_numbers(control, control.prior, what)
        elif isinstance(control.prior, StatedField):
            _check_field(control, control.prior, what)
        elif isinstance(control.prior, ufl.Form) and not control.prior.arguments():
            _check_form(problem, control, control.prior, what)
        else:
            raise InputError(
                f"{what} is a {type(control.prior).__name__}. Give {KINDS}, or a form that is quadratic in the control"
                " and has no test function"
            )


def check_all_have_priors(problem: Statement, function: str) -> None:
    for control, name in zip(problem.controls, problem.control_names, strict=True):
        if control.prior is None:
            raise InputError(
                f"{function} needs a prior for every control, and {name!r} has none. Give its Control prior={KINDS}."
                " Then take any regularization out of the objective, and call minimize again"
            )


def _check_numbers(control: Control, prior: Gaussian, what: str) -> None:
    if control.is_field and not is_points(mesh_of(control.coefficient)):
        raise InputError(
            f"{what} is a Gaussian, whose independent values would mean less on each finer mesh; for a field, use"
            " fdrom.GaussianField"
        )
    sizes = sorted({1, control.instant.size, control.size})
    for name, values in zip(("mean", "deviation"), prior.numbers(), strict=True):
        if len(values) not in sizes:
            raise InputError(f"the {name} in {what} has {len(values)} entries; it needs {' or '.join(map(str, sizes))}")


def _check_field(control: Control, prior: StatedField, what: str) -> None:
    if not control.is_field or control.knots is not None:
        raise InputError(f"{what} is a GaussianField, which needs a whole field without knots; use fdrom.Gaussian")
    if prior.space != control.coefficient.function_space():
        raise InputError(f"{what} is a GaussianField in another space than the control's")


def _check_form(problem: Statement, control: Control, form: ufl.Form, what: str) -> None:
    reads = terminals(form)
    if control.knots is not None or kinds(form) - {"last"}:
        raise InputError(f"{what} is a form, which cannot run over time; for a signal, use fdrom.Gaussian")
    if problem.moves_its_mesh:
        raise InputError(f"{what} is a form, which would change with the shape; use {KINDS}")
    if control.coefficient not in reads:
        raise InputError(f"{what} is a form that does not hold the control")
    changing = [*problem.unknowns, *problem.varied, *(problem.time.clocks if problem.time else [])]
    for read in reads:
        if read is not control.coefficient and any(read is other for other in changing):
            raise InputError(f"{what} reads {name_of(read)!r}, which a run changes; it may read only fixed data")
    check_subdomains(form)
