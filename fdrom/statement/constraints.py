"""Constraints: bounds on an integral, or on a function of several."""

import math

import numpy as np
import ufl

from fdrom.base import InputError
from fdrom.base.slips import called_as
from fdrom.statement.controls import check_order
from fdrom.statement.functionals import Functional, scalar_form
from fdrom.statement.time import kinds


class Constraint:
    """Bounds on a form or a `Functional`: one-sided, two-sided or an equality."""

    @called_as("fdrom.Constraint(form, upper=1), with `lower`, `upper` or `equals`")
    def __init__(
        self,
        form: "ufl.Form | Functional",
        *,
        lower: float | None = None,
        upper: float | None = None,
        equals: float | None = None,
        name: str | None = None,
    ) -> None:
        name = None if name is None else str(name)
        label = f"constraint {name!r}" if name else "a constraint"
        self.form, self.name = form if isinstance(form, Functional) else scalar_form(form, label), name
        if equals is not None:
            if lower is not None or upper is not None:
                raise InputError(f"{label} has `equals` and also `lower` or `upper`")
            lower = upper = equals
        if lower is None and upper is None:
            raise InputError(f"{label} needs `lower`, `upper` or `equals`")
        try:
            self.lower = -math.inf if lower is None else float(lower)
            self.upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError) as error:
            advice = "write upper=assemble(form) for a form's present value, or put the difference into the form"
            raise InputError(f"the bounds of {label} must be numbers; {advice}") from error
        check_order(np.array(self.lower), np.array(self.upper), label)

    @property
    def is_at_every_step(self) -> bool:
        return isinstance(self.form, ufl.Form) and kinds(self.form) == {"at_every_step"}
