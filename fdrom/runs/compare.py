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
from fdrom.runs.comparison_table import ComparisonTable

if TYPE_CHECKING:
    from fdrom.api.problem import Problem

logger = logging.getLogger("fdrom")


@dataclass(frozen=True)
class Candidate:
    """A method to compare. `changes` are to the shared options, and `label` tells variants apart."""

    method: str | None
    model: str = "eqp"
    changes: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""

    @classmethod
    def parse(cls, text: str) -> "Candidate":
        """From METHOD, METHOD/MODEL, or a baseline's name with `-whitened`."""
        name, _, model = text.partition("/")
        method = name.removesuffix("-whitened")
        check_names(method, model or "eqp", None)
        if method == name:
            return cls(method, model or "eqp")
        if method not in BASELINES:
            raise InputError(f"only the baselines have a whitened variant, not {method}")
        return cls(method, model or "eqp", {"baseline.whiten": True}, "-whitened")


def compare(
    problem: "Problem", candidates: Sequence[Candidate], options: Options, repeats: int = 3, until_reached: bool = False
) -> ComparisonTable:
    """Each run starts from the same state and controls. With `until_reached`, it ends at the tightest goal."""
    from fdrom.api.driver import Optimization

    def run(candidate: Candidate, base: Options, callback: Callable[[Iteration], bool] | None = None) -> Result:
        with problem.restoring():
            return Optimization(problem, candidate.method, candidate.model, updated(base, candidate.changes)).run(
                callback
            )

    logger.info("Finding the optimum to a tight tolerance, which also compiles the forms.")
    reference = run(Candidate(None, "full"), Options(optimality_tolerance=1e-8, violation_tolerance=1e-10))
    comparison = ComparisonTable(reference)

    for repeat in range(repeats):
        for candidate in candidates:
            name = (candidate.method or "the default method") + candidate.label
            logger.info("Run %d of %d: %s", repeat + 1, repeats, name)
            result = run(candidate, options, comparison.meets if until_reached else None)
            model = result.model if result.method in BASELINES else candidate.model
            comparison.add(f"{result.method}{candidate.label}/{model}", result)
    return comparison
