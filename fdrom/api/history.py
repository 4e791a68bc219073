"""The record of one step, and its line in the table of a run."""

import logging
import sys
from dataclasses import dataclass
from typing import Any

NOTEBOOKS = ("ipykernel", "marimo")  # the packages whose stream takes the place of the output


@dataclass(frozen=True)
class Iteration:
    """The best point after a step; `full_solves` and `seconds` are running totals. Rows can be read like dicts."""

    iteration: int
    objective: float
    violation: float
    optimality: float
    full_solves: int
    seconds: float
    accepted: bool
    basis_size: int
    sampled_fraction: float
    radius: float
    major: int
    stage: int = 0

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def keys(self) -> Any:
        return vars(self).keys()


def is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook, and the log does not show the table already."""
    logger = logging.getLogger("fdrom")
    home = type(sys.stdout).__module__.partition(".")[0].lstrip("_")
    is_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
    return (is_terminal or home in NOTEBOOKS) and not (logger.isEnabledFor(logging.INFO) and logger.hasHandlers())


def describe(row: Iteration, failure: str = "") -> str:
    outcome = "" if row.accepted else f"  rejected{': ' + failure if failure else ''}"
    sample = f"  basis {row.basis_size:3d}  cells {row.sampled_fraction:6.1%}" if row.basis_size else ""
    return (
        f"{row.iteration:4d}  objective {row.objective:15.8e}  violation {row.violation:7.1e}  "
        f"optimality {row.optimality:7.1e}  solves {row.full_solves:3d}  {row.seconds:6.1f} s{sample}{outcome}"
    )
