"""Constraints: bounds on an integral, or on a function of several."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import InputError
from fdrom.base.hints import called_as
from fdrom.statement.bounds import check_order, expressions_in, numbers_in
from fdrom.statement.functionals import EveryScenario, Functional, scalar_form
from fdrom.statement.time import kinds

FREE = {"lower": -math.inf, "upper": math.inf}


def _bound(side: str) -> Any:
    def present(constraint: "Constraint") -> float:
        return constraint._number(constraint._given[side], side)

    def replace(constraint: "Constraint", bound: float | Expr | None) -> None:
        number = constraint._number(bound, side)
        constraint._given[side] = bound if isinstance(bound, Expr) else number

    return property(present, replace, doc=f"The present value of the {side} bound.")


class Constraint:
    """Bounds on a form or a `Functional`: one-sided, two-sided or an equality.

    A bound is a number, a `Constant` or an expression in constants. It is read at each run, and at each stage.
    """

    lower = _bound("lower")
    upper = _bound("upper")

    @called_as("fdrom.Constraint(form, upper=1), with `lower`, `upper` or `equals`")
    def __init__(
        self,
        form: "ufl.Form | Functional | EveryScenario",
        *,
        lower: float | Expr | None = None,
        upper: float | Expr | None = None,
        equals: float | Expr | None = None,
        name: str | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.is_in_every_scenario = isinstance(form, EveryScenario)
        form = form.quantity if isinstance(form, EveryScenario) else form
        self.form = form if isinstance(form, Functional) else scalar_form(form, self.label)
        if equals is not None:
            if lower is not None or upper is not None:
                raise InputError(f"{self.label} has `equals` and also `lower` or `upper`")
            lower = equals
            upper = equals
        if lower is None and upper is None:
            raise InputError(f"{self.label} needs `lower`, `upper` or `equals`")
        self._given: dict[str, float | Expr] = {}
        self.lower = lower
        self.upper = upper
        if not self.bound_expressions:  # a Constant may get its value later
            self.checked_bounds()

    @property
    def label(self) -> str:
        return f"constraint {self.name!r}" if self.name else "a constraint"

    @property
    def is_at_every_step(self) -> bool:
        return isinstance(self.form, ufl.Form) and kinds(self.form) == {"at_every_step"}

    @property
    def bound_expressions(self) -> list[Expr]:
        return expressions_in(list(self._given.values()))

    def checked_bounds(self) -> tuple[float, float]:
        """The present ones."""
        lower = self.lower
        upper = self.upper
        check_order(np.array(lower), np.array(upper), self.label)
        return lower, upper

    def with_forms(self, forms: list[ufl.Form]) -> Self:
        """A copy with these integrals in the place of its own. It follows later changes of the bounds."""
        restated = copy(self)
        if isinstance(self.form, Functional):
            restated.form = copy(self.form)
            restated.form.inputs = forms
        else:
            (restated.form,) = forms
        return restated

    def _number(self, bound: Any, side: str) -> float:
        try:
            (number,) = numbers_in(bound, FREE[side])
            return float(number)
        except (TypeError, ValueError) as error:
            advice = "write upper=assemble(form) for a form's present value, or put the difference into the form"
            raise InputError(f"the bounds of {self.label} must be numbers; {advice}") from error
