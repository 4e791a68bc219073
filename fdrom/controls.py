"""What the optimizer may change. Every control is an affine map from numbers μ to the values of a coefficient."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from fdrom.arrays import Array
from fdrom.errors import InputError


class Control:
    """A `Constant`, a function in the `R` space, or a field: every degree of freedom, or the amplitudes of `basis`.

    It starts at its present value, moved inside the bounds. A bound is a number or one number per entry; for a whole
    field it may also be a function in the same space. `basis` holds functions or UFL expressions.
    """

    def __init__(
        self, coefficient: Any, *, lower: Any = None, upper: Any = None, basis: Iterable[Any] | None = None,
        name: str | None = None,
    ) -> None:  # fmt: skip
        if not isinstance(coefficient, fd.Constant | fd.Function):
            raise InputError(f"a control must be a Constant or a Function, not {type(coefficient).__name__}")
        self.coefficient, self.name = coefficient, name
        self.basis = None if basis is None else _basis(basis, coefficient)
        if self.basis is not None:
            self.size = len(self.basis)
        else:
            self.size = coefficient.values().size if isinstance(coefficient, fd.Constant) else _dimension(coefficient)
        self.lower = self._bound(lower, -np.inf, "lower")
        self.upper = self._bound(upper, np.inf, "upper")
        if isinstance(self.lower, np.ndarray) and isinstance(self.upper, np.ndarray):
            check_order(self.lower, self.upper, self.label)
        # With a basis: the field at μ = 0 and the latest μ, so that a second run goes on where the first ended.
        self.origin: Any = None
        self.amplitudes: Array = np.zeros(0)

    @property
    def label(self) -> str:
        return f"control {self.name!r}" if self.name else "a control"

    def _bound(self, bound: Any, default: float, side: str) -> Any:
        if isinstance(bound, fd.Function) and bound.ufl_element().family() != "Real":
            if self.basis is not None or bound.function_space() != self.coefficient.function_space():
                raise InputError(f"the {side} bound of {self.label} is a function, but not in the space of its entries")
            return bound
        if isinstance(bound, fd.Constant | fd.Function):
            bound = bound.dat.data_ro
        try:
            values = np.asarray(default if bound is None else bound, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(f"the {side} bound of {self.label} must be made of numbers, not {bound!r}") from error
        if values.size not in (1, self.size):
            raise InputError(f"the {side} bound of {self.label} has {values.size} entries; it needs 1 or {self.size}")
        return np.broadcast_to(values, self.size).copy()


class ShapeControl(Control):
    """Coordinates = present coordinates + Σ μᵢ · displacementᵢ, from μ = 0.

    Displacements are functions or UFL expressions. Bounds are numbers or one per displacement.
    """

    def __init__(
        self, mesh: Any, displacements: Iterable[Any], *, lower: Any = None, upper: Any = None, name: str = "shape"
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"a ShapeControl needs a mesh, not {type(mesh).__name__}")
        if displacements is None:
            raise InputError("a ShapeControl needs a list of displacements")
        super().__init__(mesh.coordinates, lower=lower, upper=upper, basis=displacements, name=name)
        self.mesh, self.displacements = mesh, self.basis
        with stop_annotating():
            self.origin = mesh.coordinates.copy(deepcopy=True)
        self.amplitudes = np.zeros(self.size)


def check_order(lower: Array, upper: Array, label: str) -> None:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError(f"a bound of {label} is NaN")
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"no value lies between the lower and the upper bound of {label}")


def _dimension(function: Any) -> int:
    spaces = function.function_space().subspaces
    return sum(s.block_size if s.ufl_element().family() == "Real" else s.dim() for s in spaces)


def _basis(members: Any, coefficient: Any) -> list[Any]:
    if isinstance(coefficient, fd.Constant) or coefficient.ufl_element().family() == "Real":
        raise InputError("only a field can have a basis, and this control is a constant")
    if hasattr(members, "ufl_shape") or not isinstance(members, Iterable):
        raise InputError("give the basis or the displacements as a list")
    space, functions = coefficient.function_space(), []
    for number, member in enumerate(members):
        if getattr(member, "ufl_shape", None) != coefficient.ufl_shape:
            raise InputError(f"basis member {number} must be a function or expression of shape {coefficient.ufl_shape}")
        if not (isinstance(member, fd.Function) and member.function_space() == space):
            with stop_annotating():
                member = fd.Function(space).interpolate(member)
        functions.append(member)
    if not functions:
        raise InputError("the list of basis functions or displacements is empty")
    return functions
