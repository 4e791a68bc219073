"""The tables and files of `fdrom compare`.

They use the paper's measure of a method: the cost to reach S = |j − j*| / j₀ < ε within a violation tolerance.
"""

import itertools
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fdrom.api.history import Iteration
from fdrom.api.result import Result
from fdrom.runs.owned_files import OwnedFiles

# The goals of the paper's tables.
DISTANCES = (1e-3, 1e-4, 1e-6)
VIOLATIONS = (1e-4, 1e-5, 1e-6)
COUNTED = ("full_solves", "factorizations", "linear_solves")


@dataclass(frozen=True)
class Cost:
    """The median over the repeats, and their range. If the goal is not `reached`, these are lower bounds."""

    reached: bool
    full_solves: int
    seconds: float
    fastest: float
    slowest: float

    def __str__(self) -> str:
        bound = "" if self.reached else ">"
        spread = f" ({self.fastest:.3g}–{self.slowest:.3g})" if self.slowest > self.fastest else ""
        return f"{bound}{self.full_solves} in {bound}{self.seconds:.3g} s{spread}"


class ComparisonTable:
    """The runs of each method by name. The best converged one is the `reference`, which gives j* and j₀."""

    def __init__(self, reference: Result) -> None:
        self.reference = reference
        self.runs: dict[str, list[Result]] = {}

    def add(self, name: str, result: Result) -> None:
        self.runs.setdefault(name, []).append(result)
        is_better = self.distance(result.objective) > DISTANCES[-1] and result.objective < self.reference.objective
        if result.converged and (is_better or not self.reference.converged):
            self.reference = result

    def distance(self, objective: float) -> float:
        scale = abs(self.reference.initial_objective) or abs(self.reference.objective) or 1.0
        return abs(objective - self.reference.objective) / scale

    def meets(self, row: Iteration, distance: float = DISTANCES[-1], violation: float = VIOLATIONS[-1]) -> bool:
        return self.distance(row.objective) < distance and row.violation <= violation

    def cost(self, name: str, distance: float = DISTANCES[-1], violation: float = VIOLATIONS[-1]) -> Cost:
        histories = [run.history for run in self.runs[name]]
        rows = [next((row for row in rows if self.meets(row, distance, violation)), rows[-1]) for rows in histories]
        seconds = [row.seconds for row in rows]
        reached = all(self.meets(row, distance, violation) for row in rows)
        solves = int(np.median([row.full_solves for row in rows]))
        return Cost(reached, solves, float(np.median(seconds)), min(seconds), max(seconds))

    def speedup(self, name: str, over: str) -> str:
        ours = self.cost(name)
        theirs = self.cost(over)
        if not (ours.reached or theirs.reached):
            return "unknown"
        ratio = f"{theirs.seconds / ours.seconds:.2f}×"
        if not ours.reached:
            return f"<{ratio}"
        return ratio if theirs.reached else f">{ratio}"

    def typical(self, name: str) -> Result:
        """The run of median time."""
        return sorted(self.runs[name], key=lambda run: run.seconds)[len(self.runs[name]) // 2]

    def text(self) -> str:
        names = list(self.runs)
        reference = self.reference
        caveat = "" if reference.converged else f" No run converged, so this is doubtful ({reference.status})."
        violations = VIOLATIONS if len(reference.constraints) else VIOLATIONS[-1:]
        goals = [
            [f"{violation:.0e}", f"{distance:.0e}", *(str(self.cost(name, distance, violation)) for name in names)]
            for violation, distance in itertools.product(violations, DISTANCES)
        ]
        runs = [self.typical(name) for name in names]
        activities = sorted({key for run in runs for key in run.times}, key=lambda key: -runs[-1].times.get(key, 0))
        ends = [
            ["status", *(run.status for run in runs)],
            *([key.replace("_", " "), *(str(run.counts[key]) for run in runs)] for key in COUNTED),
            ["seconds", *(f"{run.seconds:.2f}" for run in runs)],
            *([f"  {key}", *(f"{run.times.get(key, 0) / run.seconds:.0%}" for run in runs)] for key in activities),
        ]
        paragraphs = [
            f"j* = {reference.objective:.10g}, j₀ = {reference.initial_objective:.10g}.{caveat}",
            "Full solves and seconds to reach S < ε: the median, and the range of the repeats. > marks a lower bound.",
            table(["violation", "ε", *names], goals),
            "Speedup of each row over each column, at the tightest goal:",
            table(["", *names], [[name, *(self.speedup(name, other) for other in names)] for name in names]),
            "The whole runs, and where their time went:",
            table(["", *names], ends),
        ]
        return "\n\n".join(paragraphs) + "\n"

    def record(self, name: str) -> dict[str, Any]:
        goals = [
            {"distance": distance, "violation": violation} | asdict(self.cost(name, distance, violation))
            for violation, distance in itertools.product(VIOLATIONS, DISTANCES)
        ]
        more = {"optimum": self.reference.objective, "goals": goals, "repeats": [r.seconds for r in self.runs[name]]}
        return self.typical(name).to_record() | more

    def picture(self) -> bytes:
        """A PNG of each method's typical run against its cost."""
        from fdrom.api import plots  # Matplotlib takes longer to load than `fdrom list` may

        histories = {name: self.typical(name).history for name in self.runs}
        distances = {name: np.array([self.distance(row.objective) for row in rows]) for name, rows in histories.items()}
        return plots.png(plots.comparison(histories, distances))

    def write(self, folder: Path) -> None:
        owned = OwnedFiles(folder)
        owned.write("compare.png", self.picture())
        owned.write("compare.txt", self.text())
        owned.write("compare.json", json.dumps({name: self.record(name) for name in self.runs}, indent=1))


def table(header: list[str], rows: list[list[str]]) -> str:
    """In Markdown, aligned so that it also reads well as plain text."""
    widths = [max(3, *(len(row[i]) for row in [header, *rows])) for i in range(len(header))]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
