"""The numbers that pyadjoint computes for a replayed problem, with their derivatives, in its own objects."""

from typing import Any, Protocol

import numpy as np
import pyadjoint
import ufl
from pyadjoint import Tape, compute_derivative, compute_hessian
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional_numpy import gather

from fdrom.api.taped_gradients import taped_integral
from fdrom.tape.blocks import refusal
from fdrom.tape.given import Given


class Number(Protocol):
    """Lists have an entry for each chosen control. The objective's `value` replays the tape, and so comes first."""

    def value(self, controls: list[Any]) -> float: ...

    def derivative(self, controls: list[Any]) -> list[Any]: ...

    def hessian(self, direction: list[Any]) -> list[Any]:
        """It follows this number's own `derivative`. It raises where pyadjoint has none."""


class TapedObjective:
    def __init__(self, given: Given) -> None:
        self.functional = given.functional
        self.chosen = given.chosen
        self.sign = given.sign
        self._others = {n: c.tape_value() for n, c in enumerate(self.functional.controls) if n not in self.chosen}

    def for_all(self, chosen: list[Any], others: dict[int, Any] | None = None) -> Any:
        """With the controls that keep their values."""
        own = dict(zip(self.chosen, chosen, strict=True)) | (self._others if others is None else others)
        return self.functional.controls.delist([own[number] for number in sorted(own)])

    def _of_chosen(self, derivatives: Any) -> list[Any]:
        return [
            self.sign * Enlist(derivatives)[number] if self.sign < 0 else Enlist(derivatives)[number]
            for number in self.chosen
        ]

    def value(self, controls: list[Any]) -> float:
        return self.sign * float(self.functional(self.for_all(controls)))

    def derivative(self, controls: list[Any]) -> list[Any]:
        return self._of_chosen(self.functional.derivative())

    def hessian(self, direction: list[Any]) -> list[Any]:
        return self._of_chosen(self.functional.hessian(self.for_all(direction, dict.fromkeys(self._others))))


class TapedIntegral:
    """A constraint's form, which is assembled at the end of a copy of the tape."""

    def __init__(self, form: ufl.Form, tape: Tape, controls: list[pyadjoint.Control]) -> None:
        self.controls = controls
        with pyadjoint.set_working_tape() as own:
            pyadjoint.continue_annotation()
            try:
                self.integral = taped_integral(form)
            finally:
                pyadjoint.pause_annotation()
        self._blocks = list(own.get_blocks())
        self._tape = Tape([*tape.get_blocks(), *self._blocks])

    def value(self, controls: list[Any]) -> float:
        for block in self._blocks:
            block.recompute()
        return float(self.integral.block_variable.saved_output)

    def derivative(self, controls: list[Any]) -> list[Any]:
        return list(compute_derivative(self.integral, self.controls, tape=self._tape))

    def hessian(self, direction: list[Any]) -> list[Any]:
        return list(compute_hessian(self.integral, self.controls, direction, tape=self._tape))


class ProgrammedConstraint:
    """One row of a constraint of pyadjoint's. It gets all entries of the controls in one array, as IPOPT gives them."""

    def __init__(self, constraint: Any, row: int, objective: TapedObjective) -> None:
        self.constraint = constraint
        self.row = row
        self.objective = objective

    @classmethod
    def rows(cls, constraint: Any, objective: TapedObjective, start: list[Any]) -> list["ProgrammedConstraint"]:
        first = cls(constraint, 0, objective)
        try:
            count = len(first._values(start))
            first.derivative(start)
        except Exception as error:
            raise refusal(
                f"its constraint {type(constraint).__name__} has no `function` and `jacobian` that take the controls as"
                f" one array ({type(error).__name__}: {error}); give its form to fdrom.Constraint"
            ) from error
        return [cls(constraint, row, objective) for row in range(count)]

    def _entries(self, controls: list[Any]) -> list[np.ndarray]:
        pairs = zip(self.objective.functional.controls, Enlist(self.objective.for_all(controls)), strict=True)
        return [np.ravel(control.fetch_numpy(own)) for control, own in pairs]

    def _values(self, controls: list[Any]) -> np.ndarray:
        return np.ravel(
            np.array(gather(self.constraint.function(np.concatenate(self._entries(controls)))), dtype=float)
        )

    def value(self, controls: list[Any]) -> float:
        return float(self._values(controls)[self.row])

    def derivative(self, controls: list[Any]) -> list[Any]:
        entries = self._entries(controls)
        flat = np.concatenate(entries)
        row = np.array(gather(self.constraint.jacobian(flat)), dtype=float).reshape(-1, len(flat))[self.row]
        starts = np.cumsum([0, *map(len, entries)])
        places = zip(self.objective.chosen, controls, strict=True)
        all_controls = self.objective.functional.controls
        return [all_controls[n].assign_numpy(all_controls[n].copy_data(), row, starts[n])[0] for n, _ in places]

    def hessian(self, direction: list[Any]) -> list[Any]:
        raise NotImplementedError
