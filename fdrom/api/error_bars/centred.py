"""What `laplace` and `sample` share: a problem's likelihood at its present controls, and further outputs for it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from pyadjoint import stop_annotating

from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.error_bars.doubts import refuse_unless_free_optimum
from fdrom.api.problem import Problem
from fdrom.base import InputError
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.pde.trajectory import Trajectory
from fdrom.statement.dependence import terminals
from fdrom.statement.functionals import Functional, integrals_of, scalar_form
from fdrom.statement.scenarios import Quantity
from fdrom.statement.time import kinds

logger = logging.getLogger("fdrom")


@contextmanager
def centred(
    problem: Problem, function: str, random: np.random.Generator, poll: Callable[[], None]
) -> Iterator[Likelihood]:
    """The user's functions keep their values."""
    with stop_annotating(), problem.restoring(), Trajectory(problem, poll=poll, has_priors=False) as system:
        try:
            likelihood = Likelihood(system, random)
            hold_against_firedrake(likelihood.centre, "at the optimum")
            refuse_unless_free_optimum(likelihood, function)
            yield likelihood
        finally:
            system.install(system.guess, system.controls.present)


def checked_output(problem: Problem, x: Quantity, what: str) -> Quantity:
    if problem.replay is not None:
        raise InputError(f"{what} cannot be computed, as a replayed tape has no states that a form could read")
    forms = integrals_of(x if isinstance(x, Functional) else scalar_form(x, what))
    if any("at_every_step" in kinds(form) for form in forms):
        raise InputError(f"{what} must be one number, and cannot hold at_every_step")
    changing = set(problem.unknowns)
    if not problem.moves_its_mesh and all(changing.isdisjoint(terminals(form)) for form in forms):
        raise InputError(f"{what} reads none of the problem's states and controls, and so has no error bar")
    if (
        problem.scenarios is not None
        and not isinstance(x, Functional)
        and not {*problem.states}.isdisjoint(terminals(x))
    ):
        raise InputError(f"{what} has a value in each scenario; put it into fdrom.mean, or in_scenario")
    return x


def say(problem: Problem, doubts: list[str]) -> None:
    for doubt in doubts if problem.is_root else ():
        logger.warning("%s", doubt)
