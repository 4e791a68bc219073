"""What an optimization returns, and its stored form."""

import json
import math
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import fdrom
from fdrom.api import summary
from fdrom.api.history import Iteration
from fdrom.base import Array, Comm, InputError, on_root, world
from fdrom.base.hints import RESULTS
from fdrom.base.settings import unknown
from fdrom.base.storage import as_json, check_format, read_json, write_text

FORMAT = 1
ARRAYS = ("controls", "constraints", "multipliers")


class Counts(dict[str, int]):
    """`full_solves`, `factorizations`, `linear_solves` and `reduced_solves`, by key or by attribute."""

    def __getattr__(self, name: str) -> int:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """All is in the user's units, except `optimality`, which is relative.

    `converged` means that the full model meets the first-order conditions. The Lagrangian is
    objective + multipliers · constraints, so a multiplier is positive at an upper bound.

    A constraint at every step, or in every scenario, has its worst value in `constraints`, and the sum of its
    multipliers in `multipliers`.
    With time steps, `series` has the `times`, the knots of the `signals`, and such `constraints` step by step.
    With scenarios, `scenarios` has their `weights`, and the `quantities` in the outputs, each `before` and `after`.
    `verified` has the figures that a plugin has computed again, if it was asked to.
    After `fdrom run` with priors, `error_bars` has the `eigenvalues`, the `doubts`, and the `predictions`, each with
    its value and its deviation.

    It prints as a summary. `result["name"]` is the control or the constraint of that name.
    """

    converged: bool
    status: str
    message: str
    objective: float
    initial_objective: float
    controls: Array
    constraints: Array
    multipliers: Array
    violation: float
    optimality: float
    counts: Counts
    seconds: float
    method: str
    model: str
    constraint_names: list[str]
    constraint_bounds: list[list[float | None]]
    times: dict[str, float]
    options: dict[str, Any]
    versions: dict[str, str]
    history: list[Iteration]
    series: dict[str, Any] = field(default_factory=dict)
    verified: dict[str, Any] = field(default_factory=dict)
    control_table: list[dict[str, Any]] = field(default_factory=list)
    scenarios: dict[str, Any] = field(default_factory=dict)
    error_bars: dict[str, Any] = field(default_factory=dict)

    __iter__ = None  # or Python would try `result[0]`

    @property
    def control_names(self) -> list[str]:
        return [row["name"] for row in self.control_table]

    def control(self, name: str) -> float | Array:
        """A number, or an array: of a constant's shape, or flat for a basis or a field; with knots, a row for each."""
        if not self.control_table:
            raise InputError("this result is from a release that kept no names of controls; use `controls`")
        row = self.control_table[_place("control", name, self.control_names)]
        values = self.controls[row["first"] :][: math.prod(row["shape"])].reshape(row["shape"])
        return values.copy() if values.ndim else float(values)

    def constraint(self, name: str) -> float:
        """The value of a constraint."""
        return float(self.constraints[_place("constraint", name, self.constraint_names)])

    def multiplier(self, name: str) -> float:
        """The Lagrange multiplier of a constraint."""
        return float(self.multipliers[_place("constraint", name, self.constraint_names)])

    def __getitem__(self, name: str) -> float | Array:
        if name in self.control_names and name in self.constraint_names:
            raise InputError(f"both a control and a constraint are {name!r}; use result.control() or .constraint()")
        if name not in self and isinstance(name, str) and name in vars(self):
            raise InputError(f"no control or constraint is called {name!r}; write result.{name}")
        _place("control or constraint", name, self.control_names + self.constraint_names)
        return self.constraint(name) if name in self.constraint_names else self.control(name)

    def __getattr__(self, name: str) -> NoReturn:
        advice = f"; write result.{RESULTS[name]}" if name in RESULTS else ""
        raise AttributeError(f"a Result has no attribute {name!r}{advice}", name=name, obj=self)

    def __contains__(self, name: object) -> bool:
        return name in self.control_names or name in self.constraint_names

    def __repr__(self) -> str:
        figures = f"optimality {self.optimality:.1e}, violation {self.violation:.1e}"
        route = summary.route(self.method, self.model, self.history)
        parts = [f"{self.message}\n{route}, {self.seconds:.3g} s; {figures}."]
        if len(controls := summary.control_rows(self.control_table)) > summary.MOST_SHOWN:
            controls = summary.control_rows(self.control_table, by_entry=False)
        limits = summary.constraint_rows(
            self.constraint_names, self.constraint_bounds, self.constraints, self.multipliers
        )
        tables = [(summary.CONTROL_HEADER, controls), (summary.CONSTRAINT_HEADER, limits)]
        return "\n\n".join(parts + [summary.printed(header, rows) for header, rows in tables if rows])

    def to_record(self) -> dict[str, Any]:
        record = {f.name: getattr(self, f.name) for f in fields(self)}
        record["history"] = [asdict(row) for row in self.history]
        return {"format": FORMAT} | as_json(record)

    @classmethod
    def from_record(cls, record: dict[str, Any], source: Path) -> "Result":
        check_format(record, FORMAT, source)
        # Release 0.1 has none of these.
        record = {"series": {}, "verified": {}, "control_table": [], "scenarios": {}, "error_bars": {}} | record
        try:
            values: dict[str, Any] = {f.name: record[f.name] for f in fields(cls)}
            values |= {name: np.array(values[name], dtype=float) for name in ARRAYS}
            numbers = [f.name for f in fields(cls) if f.type is float]
            values |= {name: math.nan if values[name] is None else float(values[name]) for name in numbers}
            values |= {"counts": Counts(values["counts"]), "history": [Iteration(**row) for row in values["history"]]}
            return cls(**values)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{source} is damaged, or is not a result of fdrom: {error!r}") from error

    def save(self, path: str | Path, *, force: bool = False, comm: Comm = None) -> Path:
        """Write JSON to `path`, or to `result.json` in it unless it ends in `.json`. All ranks of `comm` call it."""
        file = _file(path)

        def write() -> None:
            if file.exists() and not force:
                raise InputError(f"{file} exists; pass force=True to replace it")
            write_text(file, json.dumps(self.to_record(), indent=1), parents=True)

        on_root(world() if comm is None else comm, write)
        return file

    def plot(self, path: str | Path | None = None) -> Any:
        """A Matplotlib figure of the convergence, also saved to `path` if given."""
        from fdrom.api.plots import convergence  # Matplotlib takes longer to load than `fdrom list` may

        figure = convergence(self.history, len(self.constraints) > 0)
        if path is not None:
            figure.savefig(path)
        return figure


def _place(what: str, name: str, names: list[str]) -> int:
    if not isinstance(name, str):
        raise InputError(f"give the name of the {what}, as text: {', '.join(map(repr, names[:9]))}")
    if name not in names:
        raise unknown(what, name, names)
    if names.count(name) > 1:
        raise InputError(f"several constraints are called {name!r}; give each its own name")
    return names.index(name)


def _file(path: str | Path) -> Path:
    path = Path(path)
    return path if path.suffix == ".json" or path.is_file() else path / "result.json"


def load(path: str | Path) -> Result:
    """Read a result from its file or its folder."""
    return Result.from_record(read_json(_file(path)), _file(path))


def versions() -> dict[str, str]:
    found = {"fdrom": fdrom.__version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "highspy", "cyipopt"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
