"""Which fields of a state share the vectors of a trajectory's basis."""

from typing import NamedTuple

import numpy as np

from fdrom.assembly.forms import Forms
from fdrom.assembly.terms import CompiledEquation
from fdrom.base import Array


class BasisBlock(NamedTuple):
    """Masks on the owned rows of the equation with this `number`: those in the group, and those in its norm."""

    number: int
    rows: Array
    measured: Array


def basis_blocks(forms: Forms) -> list[BasisBlock]:
    """Each field alone, which makes the basis free of units. But a multiplier goes with the field that it constrains.

    Changes of an incompressible velocity meet the constraint by themselves, so nothing would determine a pressure that
    had vectors of its own.
    """
    return [group for equation in forms.equations for group in _groups(forms, equation)]


def _groups(forms: Forms, equation: CompiledEquation) -> list[BasisBlock]:
    layout = equation.layout
    reads = np.zeros((len(layout.fields),) * 2, bool)
    for term in equation.residual:
        reads[term.index, [kernel.fields[1] for kernel in forms.kernels(term, equation.state)]] = True
    leads = np.diag(reads)
    field = np.repeat(np.arange(len(leads)), [at.stop - at.start for at in layout.slices])
    if not (reads & leads).any(axis=1).all():
        return [BasisBlock(equation.number, field >= 0, field >= 0)]
    leader = np.where(leads, np.arange(len(leads)), (reads & leads).argmax(axis=1))
    return [BasisBlock(equation.number, leader[field] == own, field == own) for own in np.flatnonzero(leads)]
