"""A statement's compiled counterpart, made once and kept for as long as the statement lives."""

import operator
from weakref import WeakKeyDictionary

from pyadjoint import stop_annotating

from fdrom.assembly.forms import Forms
from fdrom.statement.priors import Prior
from fdrom.statement.problem import Statement

_known: WeakKeyDictionary[Statement, tuple[list[Prior | None], Forms]] = WeakKeyDictionary()


def compiled(problem: Statement) -> Forms:
    """Anew if a prior has been replaced, as that may read entries of a control that no form does."""
    priors = [control.prior for control in problem.controls]
    if problem not in _known or any(map(operator.is_not, priors, _known[problem][0])):
        with stop_annotating():
            _known[problem] = (priors, Forms(problem))
    return _known[problem][1]
