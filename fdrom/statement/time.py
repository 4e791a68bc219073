"""Time steps, and integrals over them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from fdrom.base import Array, InputError
from fdrom.base.errors import CallError
from fdrom.base.hints import called_as, check_takes
from fdrom.statement.dependence import is_uniform, terminals
from fdrom.statement.spaces import Terminal, name_of

When = Literal["last", "over_time", "at_every_step"]
MARKS: tuple[When, ...] = ("over_time", "at_every_step")


class TimeSteps:
    """The steps from `times[0]` to `times[-1]`, in each of which the problem's equations are solved once.

    `previous` maps a state to the function that holds its last value, or to a list of them, last first. It may do the
    same for a control with knots, whose values before the first step are the one at `times[0]`. `initial` maps a state
    to the function or expression that its previous values start at; without it, they start at their present values.

    With a `scheme`, a Runge-Kutta tableau of Irksome's, the residual holds `Dt(u)` and needs no `previous`. The state
    then starts at its present value. Each stage reads `time` and the controls with knots at its own time.

    In step n, `time` is tₙ and `step` is tₙ − tₙ₋₁. `update(n, t)` may change any other data, but must not read a state
    or a control. It is called once for each step, in order, at the start of a run, and what it does is recorded.
    The next run finds those data, and a state that `initial` reads, as this one did, unless you have assigned them.
    """

    @called_as("fdrom.TimeSteps(times, previous={u: u_old}, initial={u: u_start}, time=t, step=dt)")
    def __init__(
        self,
        times: Sequence[float] | Array,
        *,
        previous: Mapping[Terminal, Terminal | Sequence[Terminal]] | None = None,
        initial: Mapping[fd.Function, Expr | float] | None = None,
        time: Terminal | None = None,
        step: Terminal | None = None,
        update: Callable[[int, float], Any] | None = None,
        scheme: Any = None,
    ) -> None:
        if previous is None and scheme is None:
            raise CallError("TimeSteps needs `previous`, as in previous={u: u_old}, or a `scheme`")
        self.scheme = scheme
        self.times = increasing(times, "times")
        self.time = time
        self.step = step
        self.update = update
        self.count = len(self.times) - 1
        self.lengths = np.diff(self.times)
        self.previous = {state: _earlier(state, given) for state, given in _by_state(previous, "previous").items()}
        self.initial = {state: self._start(state, given) for state, given in _by_state(initial, "initial").items()}
        for name, clock in (("time", time), ("step", step)):
            if clock is not None and not (isinstance(clock, Terminal) and is_uniform(clock) and not clock.ufl_shape):
                raise InputError(f"`{name}` must be a scalar Constant, or a Function in the R space")
        check_takes(update, "update", "n", "t")
        self.token = object()  # stands for these steps where a reference would keep their functions alive

    @property
    def earlier(self) -> list[Terminal]:
        """All values in `previous`."""
        return [function for functions in self.previous.values() for function in functions]

    @property
    def clocks(self) -> list[Terminal]:
        return [clock for clock in (self.time, self.step) if clock is not None]

    def _start(self, state: fd.Function, given: Any) -> Expr:
        what = f"the initial value of {name_of(state)!r}"
        if state not in self.previous and self.scheme is None:
            raise InputError(f"{what} would have no effect, as that state is not in `previous`")
        try:
            start = ufl.as_tensor(given) if isinstance(given, list | tuple | np.ndarray) else ufl.as_ufl(given)
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be a Function or a UFL expression, not {type(given).__name__}") from error
        if isinstance(start, ufl.classes.Zero):
            return ufl.zero(*state.ufl_shape)
        if getattr(start, "ufl_shape", None) != state.ufl_shape:
            raise InputError(f"{what} must be a Function or a UFL expression of shape {state.ufl_shape}")
        return start


def increasing(times: Any, name: str) -> Array:
    try:
        values = np.array(times, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be a list of numbers") from error
    if values.ndim != 1 or len(values) < 2:
        raise InputError(f"`{name}` must list at least two times, as np.linspace(0, end, steps + 1) does")
    if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise InputError(f"`{name}` must be finite, and each must be later than the one before it")
    return values


def _by_state(given: Any, name: str) -> dict[Terminal, Any]:
    if not isinstance(given, Mapping | None) or not all(isinstance(state, Terminal) for state in given or ()):
        raise InputError(f"`{name}` must be a dictionary whose keys are states, such as {{u: u_old}}")
    return dict(given or {})


def _earlier(now: Terminal, given: Any) -> list[Terminal]:
    values = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(now, fd.Constant):
        wanted = "Constants of its own shape"
        are_alike = all(isinstance(c, fd.Constant) and c.ufl_shape == now.ufl_shape for c in values)
    else:
        wanted = "whole Functions in its own space"
        are_alike = all(isinstance(f, fd.Function) and f.function_space() == now.function_space() for f in values)
    if not (values and are_alike):
        raise InputError(f"the previous values of {name_of(now)!r} must be {wanted}")
    return values


@cache
def _mark(when: When) -> fd.Constant:
    """A factor that tells an integral's kind. It is NaN, so that a plain `assemble` gives no wrong number."""
    return fd.Constant(np.nan, name=when)


def _marked(form: ufl.Form, when: When) -> ufl.Form:
    if not isinstance(form, ufl.Form) or form.arguments():
        hint = " Did you leave out `* dx`?" if isinstance(form, Expr) else ""
        raise InputError(f"{when} needs a UFL form whose value is a number, not {type(form).__name__}.{hint}")
    if kinds(form) - {"last"}:
        raise InputError(f"the form in {when} holds over_time or at_every_step already")
    return _mark(when) * form


def over_time(form: ufl.Form) -> ufl.Form:
    """Σₙ (tₙ − tₙ₋₁) · formₙ, for n = 1 … N. It adds to plain forms, which are taken after the last step."""
    return _marked(form, "over_time")


def at_every_step(form: ufl.Form) -> ufl.Form:
    """For a `Constraint` whose bounds hold after each step."""
    return _marked(form, "at_every_step")


def _kind(integral: ufl.Integral) -> When:
    reads = set(terminals(integral.integrand()))
    return next((when for when in MARKS if _mark(when) in reads), "last")


def kinds(form: ufl.Form) -> set[When]:
    return set(map(_kind, form.integrals()))


class Summand(NamedTuple):
    """The integrals of one kind in a user's form, which is the `source`."""

    form: ufl.Form
    when: When
    source: ufl.Form


def summands(source: ufl.Form) -> list[Summand]:
    if kinds(source) <= {"last"}:
        return [Summand(source, "last", source)]
    found = []
    for when in sorted(kinds(source)):
        own = [integral for integral in source.integrals() if _kind(integral) == when]
        plain = [i.reconstruct(integrand=ufl.replace(i.integrand(), {_mark(when): 1})) for i in own]
        found.append(Summand(ufl.Form(plain), when, source))
    return found
