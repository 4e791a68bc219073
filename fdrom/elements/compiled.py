"""A statement's compiled counterpart, made once and kept for as long as the statement lives."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyadjoint import stop_annotating

from fdrom.elements.dirichlet import Dirichlet
from fdrom.elements.terms import Forms
from fdrom.statement.problem import Statement


class Compiled(NamedTuple):
    forms: Forms
    dirichlet: Dirichlet


_known: WeakKeyDictionary[Statement, Compiled] = WeakKeyDictionary()


def compiled(problem: Statement) -> Compiled:
    if problem not in _known:
        with stop_annotating():
            forms = Forms(problem)
            _known[problem] = Compiled(forms, Dirichlet(forms, problem.bcs))
    return _known[problem]
