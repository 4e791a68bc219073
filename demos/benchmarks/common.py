"""What the benchmarks share: their arguments, and runs that all start from the same point."""

import argparse
import sys
from collections.abc import Mapping
from typing import Any

from fdrom.runs.build import build
from fdrom.runs.case import from_target
from fdrom.runs.compare import Candidate, compare
from fdrom.runs.comparison_table import ComparisonTable, table

PAPERS_PROBLEMS = {"first": {}, "second": {"lift_ratio": 1.01}}


def arguments(
    description: str | None, repeats: int = 1, preset: str | None = None, runs: bool = False
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--target", help="a plugin, case file or script in place of the benchmark's own problems")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--preset", default=preset, help="paper, or none for fdrom's own method")
    parser.add_argument("--repeats", type=int, default=repeats)
    if runs:
        parser.add_argument("--runs", nargs="*", help="the names of those to make beside the default; else all")
    parsed = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    parsed.set = dict(setting.split("=", 1) for setting in parsed.set)
    parsed.preset = None if parsed.preset == "none" else parsed.preset
    return parsed


def cases(given: argparse.Namespace, own: Mapping[str, tuple[str, Mapping[str, Any]]]) -> dict[str, Any]:
    chosen = {given.target: (given.target, {})} if given.target else own
    return {
        name: from_target(target).changed({**options, **given.set}, preset=given.preset)
        for name, (target, options) in chosen.items()
    }


def airfoils(*names: str) -> dict[str, tuple[str, Mapping[str, Any]]]:
    return {f"airfoil, {name} problem": ("airfoil", PAPERS_PROBLEMS[name]) for name in names}


def race(case: Any, candidates: list[Candidate], repeats: int, until_reached: bool = False) -> ComparisonTable:
    return compare(build(case).problem, candidates, case.resolve()[1], repeats, until_reached)


def show(title: str, header: list[str], rows: list[list[Any]]) -> None:
    print(f"\n{title}\n\n{table(header, [[str(cell) for cell in row] for row in rows])}", flush=True)


def summary(title: str, comparison: ComparisonTable) -> None:
    """For each run: the cost to bring both S and the violation below 1e-4 and 1e-6, and how it ended."""
    rows = []
    for name in comparison.runs:
        run, cells = comparison.typical(name), [row.sampled_fraction for row in comparison.typical(name).history[1:]]
        rows.append(
            [
                name,
                comparison.cost(name, 1e-4, 1e-4),
                comparison.cost(name),
                run.status,
                run.counts.full_solves,
                f"{run.seconds:.3g}",
                run.history[-1].major + 1,
                f"{comparison.distance(run.objective):.0e}",
                f"{run.violation:.0e}",
                f"{min(cells, default=1):.1%}–{max(cells, default=1):.1%}",
            ]
        )
    ends = ["status", "solves", "seconds", "major", "last S", "violation", "cells"]
    show(title, ["run", "to 1e-4", "to 1e-6", *ends], rows)
