"""The problem that users build: a statement that has been checked and compiled."""

import pyadjoint

from fdrom.api.reduced_functional import ReducedObjective
from fdrom.assembly.compiled import compiled
from fdrom.assembly.forms import Forms
from fdrom.base import InputError
from fdrom.pde.hierarchy import remember_levels
from fdrom.statement import validate
from fdrom.statement.problem import Statement


class Problem(Statement):
    """Minimize `objective` over `controls`, subject to `constraints` and to the PDE `residual` = 0 for `state`.

    For several PDEs, give a list of `Equation`s, in any order, in the place of `residual` and `state`.
    With `time`, a `TimeSteps`, the equations are those of one step.
    With `scenarios`, they are solved in each, and outputs are taken over all, as by `mean`.
    `continuation` maps constants, such as a penalty, to lists of values. `minimize` then runs a stage for each value,
    starting from the last stage's optimum.

    `bcs` and the arguments after it are as in Firedrake's `solve`. `J` and `Jp` help to solve; derivatives stay
    exact. The present value of `state` is the first guess.
    """

    def _prepare(self) -> None:
        validate.check(self)
        compiled(self)  # now, so that a faulty form is reported where it was written
        if self.moves_its_mesh:
            remember_levels(self.mesh)
        for doubt in validate.doubts(self):
            self.warn(doubt)

    @property
    def forms(self) -> Forms:
        return compiled(self)

    def reduced_functional(self) -> pyadjoint.ReducedFunctional:
        """The objective as a function of the controls, for pyadjoint's `taylor_test` and `minimize`."""
        return ReducedObjective(self)


def check_is_problem(given: object, function: str) -> None:
    if not isinstance(given, Problem):
        is_taped = isinstance(given, pyadjoint.ReducedFunctional)
        made = "fdrom.from_pyadjoint(functional)" if is_taped else "fdrom.Problem(F, u, objective=..., controls=...)"
        raise InputError(f"{function} needs an fdrom.Problem, not {type(given).__name__}; write {function}({made})")
