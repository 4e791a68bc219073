"""A control that moves each node of the mesh by its own entries, as scripts for pyadjoint do."""

import firedrake as fd

from fdrom.statement.controls import Control, Limit


class DisplacementField(Control):
    """Coordinates = `at_rest` + `factor` · `field`. The entries and the bounds are the field's."""

    def __init__(self, field: fd.Function, at_rest: fd.Function, factor: float, lower: Limit, upper: Limit) -> None:
        super().__init__(field.function_space().mesh().coordinates, lower=lower, upper=upper, name=field.name())
        self.field = field
        self.at_rest = at_rest
        self.factor = factor

    @property
    def written(self) -> list[fd.Function]:
        return [self.coefficient, self.field]
