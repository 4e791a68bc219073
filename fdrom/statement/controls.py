"""`Control` and `ShapeControl`. Every control is an affine map from numbers μ to the values of a coefficient."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fdrom.base import Array, InputError
from fdrom.base.hints import called_as
from fdrom.statement.bounds import check_order, expressions_in, flattened, numbers_in, varies_in_space
from fdrom.statement.priors import Prior
from fdrom.statement.spaces import Terminal, is_broken, is_real, mesh_of
from fdrom.statement.time import increasing

Limit: TypeAlias = float | Sequence[float | None] | Array | Expr | None

DISTORTION = 4.0  # of a cell, as of a square that is stretched eightfold
MANY_DISPLACEMENTS = 24  # more than these can fold single cells


class _ControlBound:
    """Numbers are kept as an array, and expressions as they were given."""

    def __set_name__(self, _: type, side: str) -> None:
        self.side = side

    def __get__(self, control: Any, _: type) -> Any:
        if control is None:
            return self
        # One number becomes a whole array only when it is asked for, as a field may have very many entries.
        if isinstance(bound := control._given[self.side], np.ndarray) and not bound.flags.writeable:
            control._given[self.side] = bound.copy()
        return control.bound(self.side)

    def __set__(self, control: Any, bound: Limit) -> None:
        given = flattened(bound)
        present = control._evaluated(given, self.side)
        control._given[self.side] = given if expressions_in(given) else present


class LeftSignal(NamedTuple):
    """A signal as a run left it, and the entries that it left in the coefficient."""

    signal: Array
    last: Array


class Control:
    """A `Constant`, a function in the `R` space, or a field: every degree of freedom, or the amplitudes of `basis`.

    It starts at its present value, moved inside the bounds. A bound is a number or one per entry, with None for none;
    for a whole field it may also be a function or a UFL expression. Constants and functions in a bound are read at each
    run, and at each stage. `basis` holds functions or UFL expressions; if they cannot express the present field, the
    amplitudes perturb it, from zero.

    With `knots`, a list of times, it varies in time, linearly between them. All entries of the first knot come first,
    and bounds may be given for one knot or for all. After a run, `signal` has a row for each knot. Set it to start from
    a signal of your own.

    `norm` measures the steps of a whole field: "L2", or "H1" for ‖m‖² + length² ‖∇m‖², which makes them smooth. It
    changes the way to the optimum, and not the problem. `length` is by default a fifth of the mesh's width.

    A `prior` says what is known of it before the data: a `Gaussian`, a `GaussianField`, or a form that is quadratic in
    it. Minus its logarithm, which is that form, is added to the objective. It also takes the place of `norm`.
    """

    lower = _ControlBound()
    upper = _ControlBound()
    distortion = math.inf
    regularization = 0.0
    is_stepwise = False  # held from each knot to the next, and so not linear between them

    @called_as("fdrom.Control(k, lower=0, upper=1)")
    def __init__(
        self,
        coefficient: Terminal,
        *,
        lower: Limit = None,
        upper: Limit = None,
        basis: Iterable[Expr] | None = None,
        name: str | None = None,
        knots: Sequence[float] | Array | None = None,
        norm: Literal["L2", "H1"] = "L2",
        length: float | None = None,
        prior: Prior | None = None,
    ) -> None:
        if not isinstance(coefficient, fd.Constant | fd.Function):
            advice = _advice_on(coefficient)
            raise InputError(f"a control must be a Constant or a Function, not {type(coefficient).__name__}; {advice}")
        self.coefficient = coefficient
        self.name = None if name is None else str(name)
        self.basis = None if basis is None else _basis(basis, coefficient)
        if self.basis is not None:
            self.size = len(self.basis)
        else:
            self.size = coefficient.values().size if isinstance(coefficient, fd.Constant) else _dimension(coefficient)
        self.knots = None if knots is None else increasing(knots, "knots")
        # The control within one time step.
        self.instant: Control = self if knots is None else Control(coefficient, basis=self.basis, name=name)
        self.prior = prior
        self.norm = norm
        self.length = length
        self._check_norm()
        self.size *= 1 if self.knots is None else len(self.knots)
        self._signal: Array | None = None
        self.left: LeftSignal | None = None
        self._given: dict[str, Any] = {}
        self.lower = lower
        self.upper = upper
        if not self.bound_expressions:  # a Constant may get its value later
            check_order(self._given["lower"], self._given["upper"], self.label)
        # With a basis: the field at μ = 0 and the latest μ, so that a second run goes on where the first ended.
        self.origin: Any = None
        self.amplitudes: Array = np.zeros(0)

    @property
    def label(self) -> str:
        return f"control {self.name!r}" if self.name else "a control"

    @property
    def written(self) -> list[Terminal]:
        """All that a run writes its values into."""
        return [self.coefficient]

    @property
    def is_field(self) -> bool:
        """Whether it has entries all over the mesh, or all over a boundary."""
        return self.basis is None and varies_in_space(self.coefficient)

    @property
    def signal(self) -> Array | None:
        return self._signal

    @signal.setter
    def signal(self, given: Any) -> None:
        self._signal = None if given is None else self._rows(given)
        self.left = None

    def _rows(self, signal: Any) -> Array:
        if self.knots is None:
            raise InputError(f"{self.label} has no knots, and so no signal; assign to its coefficient")
        shape = (len(self.knots), self.instant.size)
        wanted = f"the signal of {self.label} needs {shape[1]} numbers for each of its {shape[0]} knots, a row for each"
        try:
            rows = np.array(signal, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(wanted) from error
        if rows.size != self.size or (rows.ndim > 1 and len(rows) != shape[0]):
            raise InputError(f"{wanted}, but has the shape {rows.shape}")
        return rows.reshape(shape)

    @property
    def bound_expressions(self) -> list[Expr]:
        return [expression for bound in self._given.values() for expression in expressions_in(bound)]

    def bound(self, side: str) -> Array | fd.Function:
        """The present values of the "lower" or the "upper" one."""
        if isinstance(given := self._given[side], np.ndarray):
            return given
        if isinstance(present := self._evaluated(given, side), np.ndarray):
            present.flags.writeable = False  # an edit would be lost
        return present

    def _check_norm(self) -> None:
        if self.norm not in ("L2", "H1"):
            raise InputError(f'the norm of {self.label} must be "L2" or "H1", not {self.norm!r}')
        spaces = self.coefficient.function_space().subspaces if self.is_field and self.knots is None else ()
        if self.norm == "H1" and (not spaces or any(is_real(space) or is_broken(space) for space in spaces)):
            raise InputError(
                f"{self.label} has no H1 norm, which needs a whole field in a continuous space, without knots."
                " To smooth another kind of field, use fdrom.helmholtz_filter"
            )
        if self.length is not None and not (self.norm == "H1" and is_above(self.length, 0) and self.length < math.inf):
            raise InputError(f'the length of {self.label} must be a positive number, and goes with norm="H1"')

    def _evaluated(self, bound: Any, side: str) -> Array | fd.Function:
        if isinstance(bound, ufl.core.expr.Expr) and varies_in_space(bound):
            return self._field_bound(bound, side)
        try:
            values = np.array(numbers_in(bound, -np.inf if side == "lower" else np.inf), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the {side} bound of {self.label} must be made of numbers, not {bound!r}") from error
        if values.size not in (sizes := sorted({1, self.instant.size, self.size})):
            needed = " or ".join(map(str, sizes))
            raise InputError(f"the {side} bound of {self.label} has {values.size} entries; it needs {needed}")
        return np.broadcast_to(values, self.size) if values.size == 1 else np.resize(values, self.size)

    def _field_bound(self, bound: Expr, side: str) -> fd.Function:
        """The bound's interpolant in the control's space."""
        field = self.coefficient
        what = f"the {side} bound of {self.label}"
        if self.basis is not None or not varies_in_space(field):
            raise InputError(f"{what} varies in space, but the control's entries are not the values of a field")
        if isinstance(bound, fd.Function) and bound.function_space() == field.function_space():
            return bound
        if bound.ufl_shape not in ((), field.ufl_shape):
            raise InputError(f"{what} has the shape {bound.ufl_shape}, and the control {field.ufl_shape}")
        if any(mesh is not mesh_of(field) for mesh in extract_domains(bound)):
            raise InputError(f"{what} is on another mesh; interpolate it into the control's space")
        if bound.ufl_shape != field.ufl_shape:
            bound = ufl.as_tensor(np.ones(field.ufl_shape).tolist()) * bound
        with stop_annotating():
            return fd.Function(field.function_space()).interpolate(bound)


class ShapeControl(Control):
    """Coordinates = present coordinates + Σ μᵢ · displacementᵢ, from μ = 0.

    Displacements are functions or UFL expressions. Bounds are numbers or one per displacement.
    `distortion` limits that of the cells, as for a `FreeShape`. By default it does so only past 24 displacements.
    A `prior` is a `Gaussian` for the μᵢ.
    """

    @called_as("fdrom.ShapeControl(mesh, fdrom.boundary_modes(mesh, marker, count), lower=-1, upper=1)")
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        displacements: Iterable[Expr],
        *,
        lower: Limit = None,
        upper: Limit = None,
        name: str = "shape",
        distortion: float | None = None,
        prior: Prior | None = None,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"a ShapeControl needs a mesh, not {type(mesh).__name__}")
        if displacements is None:
            raise InputError("a ShapeControl needs a list of displacements")
        super().__init__(mesh.coordinates, lower=lower, upper=upper, basis=displacements, name=name, prior=prior)
        self.mesh = mesh
        with stop_annotating():
            self.origin = mesh.coordinates.copy(deepcopy=True)
        self.amplitudes = np.zeros(self.size)
        usual = DISTORTION if self.size > MANY_DISPLACEMENTS else math.inf
        self.distortion = checked_distortion(usual if distortion is None else distortion)


def _advice_on(given: Any) -> str:
    """For what was given in the place of a coefficient."""
    if isinstance(given, fd.MeshGeometry):
        return "for a shape, write fdrom.FreeShape(mesh, marker), or use a ShapeControl"
    if isinstance(given, Expr):
        return "give the whole Constant or Function that the expression is made of"
    if isinstance(given, list | tuple) and any(isinstance(entry, Expr) for entry in given):
        return "write controls=[fdrom.Control(a), fdrom.Control(b)]"
    return "make k = Constant(value), write the forms with k, and pass fdrom.Control(k)"


def is_above(number: Any, least: float) -> bool:
    return isinstance(number, Real) and not isinstance(number, bool) and float(number) > least


def checked_distortion(limit: float) -> float:
    if not is_above(limit, 1):
        raise InputError(f"distortion must be a number above 1, or math.inf for no limit, not {limit!r}")
    return float(limit)


def _dimension(function: fd.Function) -> int:
    spaces = function.function_space().subspaces
    return sum(s.block_size if s.ufl_element().family() == "Real" else s.dim() for s in spaces)


def _basis(members: Any, coefficient: Terminal) -> list[fd.Function]:
    if isinstance(coefficient, fd.Constant) or coefficient.ufl_element().family() == "Real":
        raise InputError("only a field can have a basis, and this control is a constant")
    if hasattr(members, "ufl_shape") or not isinstance(members, Iterable):
        raise InputError("give the basis or the displacements as a list of functions or expressions")
    space = coefficient.function_space()
    functions = []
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
