"""The record of one step."""

from dataclasses import dataclass
from typing import Any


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


def describe(row: Iteration, failure: str = "") -> str:
    outcome = "" if row.accepted else f"  rejected{': ' + failure if failure else ''}"
    sample = f"  basis {row.basis_size:3d}  cells {row.sampled_fraction:4.0%}" if row.basis_size else ""
    return (
        f"{row.iteration:4d}  objective {row.objective:15.8e}  violation {row.violation:7.1e}  "
        f"optimality {row.optimality:7.1e}  solves {row.full_solves:3d}  {row.seconds:6.1f} s{sample}{outcome}"
    )
