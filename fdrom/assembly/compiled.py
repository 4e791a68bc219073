"""A statement's compiled counterpart, made once and kept for as long as the statement lives."""

from weakref import WeakKeyDictionary

from pyadjoint import stop_annotating

from fdrom.assembly.forms import Forms
from fdrom.statement.problem import Statement

_known: WeakKeyDictionary[Statement, Forms] = WeakKeyDictionary()


def compiled(problem: Statement) -> Forms:
    if problem not in _known:
        with stop_annotating():
            _known[problem] = Forms(problem)
    return _known[problem]
