"""From the flat controls of one instant to the values of coefficients, and back."""

import numpy as np

from fdrom.assembly.controls.free_shape import ForceGroup
from fdrom.assembly.controls.maps import BasisGroup, DisplacementGroup, FieldGroup, Group, PointGroup
from fdrom.assembly.forms import Forms
from fdrom.assembly.patch import Values
from fdrom.base import WHOLE, Array, ControlLayout, InputError, together
from fdrom.statement.bounds import check_order
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_uniform
from fdrom.statement.points import is_points
from fdrom.statement.shape.displacement_field import DisplacementField
from fdrom.statement.shape.free_shape import FreeShape
from fdrom.statement.spaces import mesh_of


def group_of(forms: Forms, control: Control, start: int = 0, spread: ControlLayout = WHOLE) -> Group:
    if isinstance(control, FreeShape):
        return ForceGroup(forms, control, start, spread)
    if isinstance(control, DisplacementField):
        return DisplacementGroup(forms, control, start, spread)
    if is_uniform(control.coefficient):
        return Group(forms, control, start, spread)
    if control.basis is not None:
        return BasisGroup(forms, control, start, spread)
    kind = PointGroup if is_points(mesh_of(control.coefficient)) else FieldGroup
    return kind(forms, control, start, spread)


class ControlMap:
    """Within a time step, the controls' previous values follow them as further groups."""

    def __init__(self, forms: Forms, controls: list[Control], spread: ControlLayout = WHOLE) -> None:
        self.forms = forms
        self.comm = forms.comm
        self.spread = spread
        self.groups: list[Group] = []
        self.size = 0
        for control in controls:
            self.groups.append(group_of(forms, control, self.size, spread))
            self.size += self.groups[-1].size
        for terminal, number, _ in forms.lagged_controls:
            self.groups.append(self.groups[number].into(terminal, self.size))
            self.size += self.groups[-1].size
        self.terminals = [group.terminal for group in self.groups]
        self.lower = np.concatenate([group.bound(group.control.bound("lower")) for group in self.groups])
        self.upper = np.concatenate([group.bound(group.control.bound("upper")) for group in self.groups])
        self.present = np.concatenate([group.present() for group in self.groups])
        together(self.comm, self._check)
        self.start = np.clip(self.present, self.lower, self.upper)

    def _check(self) -> None:
        for group in self.groups:
            check_order(self.lower[group.at], self.upper[group.at], group.control.label)
            if not np.isfinite(self.present[group.at]).all():
                raise InputError(f"the present value of {group.control.label} is not finite")

    def enter_bounds(self) -> None:
        """An optimum is within its bounds even where no form reads it."""
        for group in self.groups:
            group.enter_bounds()

    def bundles(self, by_entry: bool) -> Array:
        """For each unknown, its own number or its control's."""
        sizes = [group.size for group in self.groups]
        return np.arange(self.size) if by_entry else np.repeat(np.arange(len(sizes)), sizes)

    def values(self, x: Array) -> Values:
        return {group.terminal: group.values(x[group.at]) for group in self.groups}

    def directions(self, steps: Array) -> Values:
        """The change in each coefficient for a step, or for each column of steps."""
        return {group.terminal: group.directions(steps[group.at]) for group in self.groups}

    def pull_back(self, gradients: Values) -> Array:
        return np.concatenate([group.pull_back(gradients[group.terminal]) for group in self.groups])

    def install(self, x: Array) -> None:
        """Write the controls into the user's coefficients and mesh."""
        for group in self.groups:
            group.install(x[group.at])
