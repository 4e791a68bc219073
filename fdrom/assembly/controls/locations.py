"""Where each unknown of a control is. Unlike its number, that does not depend on how the mesh is partitioned."""

import numpy as np

from fdrom.assembly.checkpoint_fields import PortableField
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.forms import Forms
from fdrom.base import WHOLE, Array, ControlLayout
from fdrom.base.parallel import joined_ranks
from fdrom.statement.controls import Control


def locations(forms: Forms, control: Control, spread: ControlLayout) -> Array:
    """A row for each unknown that this rank holds: its number, or for a whole field its point, component and knot."""
    if not control.is_field:
        return spread.on_first(np.arange(control.size, dtype=float)[:, None])
    own = entry_points(forms.layout_of(control.coefficient))[forms.unknowns[control.coefficient].chosen]
    if not spread:
        own = joined_ranks(forms.comm, own)
    if control.knots is None:
        return own
    return np.vstack([np.pad(own, ((0, 0), (0, 1)), constant_values=knot) for knot in range(len(control.knots))])


def entry_points(layout: Layout) -> Array:
    """Entries that are no point values have only their numbers, which hold for this partition alone."""
    parts = []
    for number, (space, at) in enumerate(zip(layout.fields, layout.slices, strict=True)):
        field = PortableField(space)
        if not field.is_pointwise:
            numbers = layout.numbers[: layout.owned]
            return np.column_stack([numbers, np.full(len(numbers), layout.comm.size)]).astype(float)
        points = np.pad(field.points, ((0, 0), (0, 6 - field.points.shape[1])))
        labels = np.tile(number + np.arange(space.block_size) / space.block_size, len(points))
        parts.append(np.column_stack([np.repeat(points, space.block_size, axis=0), labels])[: at.stop - at.start])
    return np.vstack(parts)


def rounded(rows: Array, spread: ControlLayout = WHOLE) -> Array:
    """To nine digits, which tell the nodes apart, and hide the round-off in their positions."""
    units = _units(rows, spread)
    return np.round(rows / units) * units


def _units(rows: Array, spread: ControlLayout) -> Array:
    return np.array([spread.largest(np.abs(column)) or 1.0 for column in rows.T]) / 2**30


def random_signs(forms: Forms, controls: list[Control], spread: ControlLayout, width: int) -> Array:
    """Columns of ±1 for all unknowns, alike on any partition. Each row is a tabulation hash of its location."""
    random = np.random.default_rng(0)
    parts = []
    for control in controls:
        rows = locations(forms, control, spread)
        keys = np.round(rows / _units(rows, spread)).astype(np.int32, order="C")
        signs = np.ones((len(rows), width), np.int8)
        for byte in keys.view(np.uint8).T:
            table = random.choice(np.array([-1, 1], np.int8), (256, width))
            signs *= table[byte]
        parts.append(signs)
    return np.vstack(parts).astype(float)
