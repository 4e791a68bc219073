"""Resets the coefficients that a trajectory has changed, before the next one starts from them.

A run ends with the last step in the user's states and data. `update` may build on the data, and `initial` may read a
state, so the next run goes back to their earlier values. A coefficient that the user has assigned since is left alone.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd

from fdrom.backend.coefficients import write_count
from fdrom.base import Array, anywhere
from fdrom.base.rounding import HALF_PRECISION
from fdrom.statement.saved import Saved
from fdrom.statement.spaces import Terminal


class _History(NamedTuple):
    """A coefficient's values at the first and last times of the runs of one `owner`."""

    owner: Hashable
    values: dict[float, Saved]


class _Mark(NamedTuple):
    """A coefficient as fdrom left it."""

    history: _History | None
    values: Saved
    version: int


_marks: WeakKeyDictionary[Terminal, _Mark] = WeakKeyDictionary()


def _version(terminal: Terminal) -> int:
    """It shows an assignment of the same value. A function's would also count each look at `dat.data`."""
    return write_count(terminal) if isinstance(terminal, fd.Constant) else 0


def _mark(terminal: Terminal, history: _History | None) -> None:
    _marks[terminal] = _Mark(history, Saved([terminal]), _version(terminal))


def _differs(terminal: Terminal, saved: Saved) -> bool:
    """On any of a function's own ranks, which need not be the problem's."""
    return saved.differs() if isinstance(terminal, fd.Constant) else anywhere(terminal.comm, saved.differs())


def _history(terminal: Terminal) -> _History | None:
    """None unless the coefficient is as a run left it."""
    if (mark := _marks.get(terminal)) is None:
        return None
    return None if _differs(terminal, mark.values) or mark.version != _version(terminal) else mark.history


class Leftovers:
    """Takes the coefficients back to the first of the `times`, if a run of the same `owner` has left them later."""

    def __init__(self, owner: Hashable, terminals: Iterable[Terminal], times: Array) -> None:
        self._end = float(times[-1])
        start = float(times[0])
        slack = HALF_PRECISION * (self._end - start)  # the round-off of summed steps
        found = {terminal: _history(terminal) for terminal in terminals}
        known = {terminal: own.values for terminal, own in found.items() if own is not None and own.owner == owner}
        for values in known.values():
            values[max((time for time in values if time <= start + slack), default=min(values))].restore()
        self._first = {terminal: Saved([terminal]) for terminal in found}
        self._histories: dict[Terminal, _History] = {}
        for terminal, first in self._first.items():
            earlier = {time: own for time, own in known.get(terminal, {}).items() if time < start - slack}
            self._histories[terminal] = _History(owner, earlier | {start: first})

    def reach_the_end(self, changing: Iterable[Terminal]) -> None:
        """The coefficients now have their last values. Those that are as at first, and not `changing`, are dropped."""
        changed = {terminal for terminal, first in self._first.items() if _differs(terminal, first)}
        changed.update(changing)
        self._first = {terminal: first for terminal, first in self._first.items() if terminal in changed}
        self._histories = {terminal: self._histories[terminal] for terminal in self._first}
        for terminal, history in self._histories.items():
            history.values[self._end] = Saved([terminal])
        self.leave()

    def leave(self) -> None:
        """Their present values are the run's, and not the user's."""
        for terminal, history in self._histories.items():
            _mark(terminal, history)


class Standing:
    """Coefficients as they stand now, with what a run would go back to."""

    def __init__(self, terminals: Iterable[Terminal]) -> None:
        self._found = {terminal: (Saved([terminal]), _history(terminal)) for terminal in terminals}

    def restore(self) -> None:
        self._restore(list(self._found))

    def restore_leftovers(self) -> None:
        """Only those that some run has changed."""
        self._restore([terminal for terminal in self._found if terminal in _marks])

    def _restore(self, terminals: list[Terminal]) -> None:
        for terminal in terminals:
            values, history = self._found[terminal]
            values.restore()
            if terminal in _marks:
                _mark(terminal, history)
