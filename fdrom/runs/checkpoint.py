"""Writes and reads checkpoints.

Each rank writes a new file. They count once `checkpoint.json`, which lists them, has been replaced.
"""

import hashlib
import json
import uuid
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.history import Iteration
from fdrom.api.problem import Problem
from fdrom.api.run_state import CHANGED, Snapshot
from fdrom.assembly.checkpoint_fields import PortableField, matches
from fdrom.assembly.controls.locations import locations
from fdrom.base import WHOLE, Array, ControlLayout, InputError, Options, on_root, together
from fdrom.base.storage import packed, read_arrays, write_bytes
from fdrom.models.full.scaling import Scaling
from fdrom.optimize.state import OptimizerState
from fdrom.runs.fingerprint import fingerprints, warn_of_edits
from fdrom.runs.manifest import FORMAT, MANIFEST, digest
from fdrom.runs.owned_files import OwnedFiles

BY_UNKNOWN = ("metric", "floor", "reach")  # the arrays of the scaling that are like the controls
SCALING_ARRAYS = ("scales", *BY_UNKNOWN)


class Checkpoints:
    """Make this before the optimization moves the mesh.

    If the controls are `spread`, each rank's files have its own. Otherwise the first rank's have all.
    A state with a function for each scenario is written from those, and read into them.
    """

    def __init__(self, folder: Path, problem: Problem, spread: ControlLayout = WHOLE) -> None:
        self.folder = folder
        self.problem = problem
        self.comm = problem.comm
        self.forms = problem.forms
        self.spread = spread
        apart = problem.scenario_states
        holders = {state: apart.get(state) or [fd.Function(state.function_space())] for state in self.forms.pieces}
        self.states = {state: functions[-1] for state, functions in holders.items()}
        self.parts = [part for functions in holders.values() for own in functions for part in own.subfunctions]
        portable = cache(PortableField)
        self.fields = [portable(part.function_space()) for part in self.parts]
        self.control_points = [locations(self.forms, control, spread) for control in problem.controls]
        self.fingerprints = fingerprints(problem)
        self._fixed_files: dict[str, str] = {}
        self._scaling: Scaling | None = None  # the one in the fixed files

    def write(self, snapshot: Snapshot) -> None:
        """All members of an ensemble have the same one."""
        with self.problem.members.agreeing():
            if self.problem.members.is_first:
                self._write(snapshot)

    def _write(self, snapshot: Snapshot) -> None:
        scaling = dict(vars(snapshot.scaling))
        scaling["reach"] = scaling.pop("step_scales")  # the format's name for them
        has_controls = self.spread or self.comm.rank == 0
        if snapshot.scaling is not self._scaling:
            fixed = {f"points{i}": field.points for i, field in enumerate(self.fields)}
            if has_controls:
                fixed |= {name: scaling[name] for name in SCALING_ARRAYS}
                fixed |= {f"control{i}": points for i, points in enumerate(self.control_points)}
            self._fixed_files = self._write_on_each_rank(fixed)
            self._scaling = snapshot.scaling
        for state, copy in self.states.items():
            self.forms.layout_of(state).write(copy, snapshot.u[self.forms.rows_of(state)])
        parts = enumerate(zip(self.fields, self.parts, strict=True))
        arrays = {f"values{i}": field.values(part) for i, (field, part) in parts}
        files = self._write_on_each_rank(arrays | ({"x": snapshot.x} if has_controls else {}))
        content = {
            "files": files | self._fixed_files,
            "ranks": list(map(list, zip(files, self._fixed_files, strict=True))),
            "scaling": {key: float(value) for key, value in scaling.items() if key not in SCALING_ARRAYS},
            "memory": snapshot.optimizer.stored(),
            "history": [vars(row) for row in snapshot.history],  # asdict would copy every row at every step
            "counts": snapshot.counts,
            "times": snapshot.times,
            "fingerprints": self.fingerprints,
        }
        on_root(self.comm, lambda: self._publish(content))

    def _write_on_each_rank(self, arrays: dict[str, Array]) -> dict[str, str]:
        """The new files' names and checksums."""
        name = f"checkpoint/fdrom-{uuid.uuid4().hex}.npz"
        data = packed(arrays)
        together(self.comm, lambda: write_bytes(self.folder / name, data, parents=True))
        return dict(self.comm.allgather((name, hashlib.sha256(data).hexdigest())))

    def _publish(self, content: dict[str, Any]) -> None:
        owned = OwnedFiles(self.folder)
        owned.write(MANIFEST, json.dumps({"format": FORMAT, "sha256": digest(content), "content": content}))
        owned.prune_checkpoints(keep=content["files"])

    def read(self, content: dict[str, Any]) -> Snapshot:
        """`content` is what `read_manifest` gave."""
        ranks = _by_rank(content)
        optimizer = OptimizerState.from_stored(content["memory"])
        # Formats 1 and 2, which name no method, have all of a boundary control's entries.
        unknowns = self.spread.total(np.array([len(points) for points in self.control_points]))
        most = unknowns if optimizer.method else [control.size for control in self.problem.controls]
        values, arrays = together(self.comm, lambda: self._own_values(ranks, list(most)))
        u = np.empty(self.forms.layout.owned)
        for field, part, own in zip(self.fields, self.parts, values, strict=True):
            field.assign(part, own)
        for state, copy in self.states.items():
            u[self.forms.rows_of(state)] = self.forms.layout_of(state).read(copy)
        # Formats 1 to 3 have a factor on the optimality, which the test of convergence has no use for.
        content["scaling"].pop("strictness", None)
        x = arrays.pop("x")
        arrays["step_scales"] = arrays.pop("reach")
        scaling = Scaling(**content["scaling"] | arrays)
        self._fit_to_the_limits(scaling, optimizer)
        if optimizer.stage >= self.problem.stages.count:
            raise InputError(f"{CHANGED}: its continuation has more stages")
        warn_of_edits(content.get("fingerprints", {}), self.fingerprints)
        record = [Iteration(**row) for row in content["history"]], content["counts"], content["times"]
        return Snapshot(x, u, scaling, optimizer, *record)

    def _fit_to_the_limits(self, scaling: Scaling, optimizer: OptimizerState) -> None:
        """Formats 1 and 2 know of no limit on the cells' distortion."""
        stated, added = (sum(map(len, rows)) for rows in (self.problem.constraint_rows, self.problem.limit_rows))
        if len(scaling.scales) == 1 + stated and optimizer.method is None:
            scaling.scales = np.pad(scaling.scales, (0, added - stated), constant_values=1.0)
            optimizer.estimates += [0.0] * (added - stated) * bool(optimizer.penalty)
        if len(scaling.scales) != 1 + added:
            raise InputError(f"{CHANGED}: it has other constraints")

    def _own_values(self, ranks: list[list[str]], most: list[int]) -> tuple[list[Array], dict[str, Array]]:
        """Those of the states' fields; and the controls, of which it may have `most`, with their scaling's arrays."""
        values = [np.full((len(f.points), f.width), np.nan) for f in self.fields]
        arrays = {name: np.full(sum(map(len, self.control_points)), np.nan) for name in ("x", *BY_UNKNOWN)}
        counts = np.zeros(len(self.control_points) + 1, int)
        for names in ranks:
            stored = {key: array for name in names for key, array in read_arrays(self.folder / name).items()}
            for i, (field, own) in enumerate(zip(self.fields, values, strict=True)):
                if f"values{i}" in stored and stored[f"values{i}"].shape[1] == own.shape[1]:
                    here, there = matches(field.points, stored[f"points{i}"])
                    own[here] = stored[f"values{i}"][there]
            if "x" in stored:
                counts += [len(stored.get(f"control{i}", ())) for i in range(len(counts))]
                self._take_controls(stored, arrays)
        if any(np.isnan(own).any() for own in values) or f"values{len(values)}" in stored:
            raise InputError(
                f"{CHANGED}: it has another mesh or function space, other equations, or needs the same ranks"
            )
        if np.isnan(arrays["x"]).any() or (counts > [*most, 0]).any():
            cause = "it has other controls"
            if len(ranks) != self.comm.size:
                cause += f", or a control's entries depend on the partition; resume on {len(ranks)} ranks"
            raise InputError(f"{CHANGED}: {cause}")
        return values, arrays

    def _take_controls(self, stored: dict[str, Array], arrays: dict[str, Array]) -> None:
        """Formats 1 and 2 have all of a boundary control's entries, of which only some are unknowns."""
        here: list[int] = []
        there: list[int] = []
        ours = 0
        theirs = 0
        for i, points in enumerate(self.control_points):
            known = stored.get(f"control{i}", points[:0])
            own, found = matches(points, known)
            here.extend(ours + own)
            there.extend(theirs + found)
            ours += len(points)
            theirs += len(known)
        for name in ("x", *BY_UNKNOWN):
            arrays[name][here] = (stored[name] if stored[name].ndim == 1 else np.diag(stored[name]))[there]
        if stored["metric"].ndim == 2 and not self.spread:
            arrays["metric"] = stored["metric"][np.ix_(there, there)]
        arrays["scales"] = stored["scales"]


def _by_rank(content: dict[str, Any]) -> list[list[str]]:
    return content.get("ranks") or [[name] for name in content["files"]]  # format 1 has one file for each


def with_its_storage(options: Options, problem: Problem, folder: Path, content: dict[str, Any]) -> Options:
    """A checkpoint's scales are made for dense matrices or for none, so that holds whatever `dense_limit` now is."""
    names = _by_rank(content)[0]
    was_dense = on_root(
        problem.comm, lambda: any(np.ndim(read_arrays(folder / n).get("metric", 0)) == 2 for n in names)
    )
    count = sum(control.size for control in problem.controls)
    limit = max(options.dense_limit, count) if was_dense else min(options.dense_limit, count - 1)
    return replace(options, dense_limit=limit)
