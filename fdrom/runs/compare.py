"""`fdrom compare`: methods side by side on one problem, in one process."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fdrom.api.history import Iteration
from fdrom.api.result import Result
from fdrom.base import InputError
from fdrom.base.options import BASELINES, Options, check_names
from fdrom.base.settings import updated
from fdrom.runs.comparison_table import Standings

if TYPE_CHECKING:
    from fdrom.api.problem import Problem

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Entrant:
    """A method to compare. `changes` are to the shared options, and `label` tells variants apart."""

    method: str | None
    model: str = "eqp"
    changes: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""

    @classmethod
    def parse(cls, text: str) -> "Entrant":
        """From METHOD, METHOD/MODEL, or a baseline's name with `-whitened`."""
        name, _, model = text.partition("/")
        method = name.removesuffix("-whitened")
        check_names(method, model or "eqp", None)
        if method not in BASELINES and method != name:
            raise InputError(f"only the baselines have a whitened variant, not {method}")
        return cls(method, model or "eqp", *(({"baseline.whiten": True}, "-whitened") if method != name else ()))


def compare(
    problem: "Problem", entrants: Sequence[Entrant], options: Options, repeats: int = 3, until_reached: bool = False
) -> Standings:
    """Each run starts from the same state and controls. With `until_reached`, it ends at the tightest goal."""
    from fdrom.api.driver import Optimization

    def run(entrant: Entrant, base: Options, callback: Callable[[Iteration], bool] | None = None) -> Result:
        with problem.restoring():
            return Optimization(problem, entrant.method, entrant.model, updated(base, entrant.changes)).run(callback)

    logger.info("Finding the optimum to a tight tolerance, which also compiles the forms.")
    reference = run(Entrant(None, "full"), Options(optimality_tolerance=1e-8, violation_tolerance=1e-10))
    standings = Standings(reference)

    def has_arrived(row: Iteration) -> bool:
        return until_reached and standings.meets(row)

    for repeat in range(repeats):
        for entrant in entrants:
            name = (entrant.method or "the default method") + entrant.label
            logger.info("Run %d of %d: %s", repeat + 1, repeats, name)
            result = run(entrant, options, has_arrived if until_reached else None)
            model = result.model if result.method in BASELINES else entrant.model
            standings.add(f"{result.method}{entrant.label}/{model}", result)
    return standings
