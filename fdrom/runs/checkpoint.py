"""Checkpoints. Each rank writes a new file; replacing `checkpoint.json`, which lists them, then makes them count."""

import hashlib
import json
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fdrom.api.history import Iteration
from fdrom.api.problem import Problem
from fdrom.api.snapshot import CHANGED, Snapshot
from fdrom.base import Array, InputError, on_root, stacked, together
from fdrom.base.storage import packed, read_arrays, write_bytes
from fdrom.elements.portable import PortableField, matches
from fdrom.models.scaling import Scaling
from fdrom.optimize.progress import Memory
from fdrom.runs.manifest import FORMAT, MANIFEST, digest
from fdrom.runs.sameness import fingerprints, warn_of_edits
from fdrom.runs.written import Written
from fdrom.statement.controls import Control
from fdrom.statement.dependence import is_uniform

SCALING_ARRAYS = ("scales", "metric", "floor", "reach")


class Checkpoints:
    """Make this before the optimization moves the mesh."""

    def __init__(self, folder: Path, problem: Problem) -> None:
        self.folder, self.problem, self.comm, self.layout = folder, problem, problem.comm, problem.forms.layout
        self.states = [fd.Function(equation.layout.space) for equation in self.layout.equations]
        self.parts = [part for state in self.states for part in state.subfunctions]
        self.fields = [PortableField(part.function_space()) for part in self.parts]
        self.control_points = [self._control_points(control) for control in problem.controls]
        self.fingerprints, self._fixed_files = fingerprints(problem), dict[str, str]()

    def _control_points(self, control: Control) -> Array:
        """For a whole field, whose order depends on the partition, each entry's field, point and component."""
        if control.knots is not None and control.basis is None and not is_uniform(control.coefficient):
            own = self._control_points(control.instant)
            return np.vstack(
                [np.pad(own, ((0, 0), (0, 1)), constant_values=knot) for knot in range(len(control.knots))]
            )
        if control.basis is not None or is_uniform(control.coefficient):
            return np.arange(control.size, dtype=float)[:, None]
        parts = []
        for number, space in enumerate(control.coefficient.function_space().subspaces):
            field = PortableField(space)
            if not field.is_pointwise:
                return np.column_stack([np.arange(control.size), np.full(control.size, self.comm.size)]).astype(float)
            points = np.pad(field.points, ((0, 0), (0, 6 - field.points.shape[1])))
            labels = np.tile(number + np.arange(space.block_size) / space.block_size, len(points))
            parts.append(np.column_stack([np.repeat(points, space.block_size, axis=0), labels]))
        return np.vstack(self.comm.allgather(np.vstack(parts)))

    def write(self, snapshot: Snapshot) -> None:
        scaling, is_first = vars(snapshot.scaling), self.comm.rank == 0
        if not self._fixed_files:
            fixed = {f"points{i}": field.points for i, field in enumerate(self.fields)}
            if is_first:
                fixed |= {name: scaling[name] for name in SCALING_ARRAYS}
                fixed |= {f"control{i}": points for i, points in enumerate(self.control_points)}
            self._fixed_files = self._write_on_each_rank(fixed)
        for (equation, rows), state in zip(self.layout.pairs(snapshot.u), self.states, strict=True):
            equation.layout.write(state, rows)
        parts = enumerate(zip(self.fields, self.parts, strict=True))
        arrays = {f"values{i}": field.values(part) for i, (field, part) in parts}
        files = self._write_on_each_rank(arrays | ({"x": snapshot.x} if is_first else {}))
        content = {
            "files": files | self._fixed_files,
            "ranks": list(map(list, zip(files, self._fixed_files, strict=True))),
            "scaling": {key: float(value) for key, value in scaling.items() if key not in SCALING_ARRAYS},
            "memory": asdict(snapshot.memory),
            "history": [asdict(row) for row in snapshot.history],
            "counts": snapshot.counts,
            "times": snapshot.times,
            "fingerprints": self.fingerprints,
        }
        on_root(self.comm, lambda: self._publish(content))

    def _write_on_each_rank(self, arrays: dict[str, Array]) -> dict[str, str]:
        """The new files' names and checksums."""
        name, data = f"checkpoint/fdrom-{uuid.uuid4().hex}.npz", packed(arrays)
        together(self.comm, lambda: write_bytes(self.folder / name, data, parents=True))
        return dict(self.comm.allgather((name, hashlib.sha256(data).hexdigest())))

    def _publish(self, content: dict[str, Any]) -> None:
        written = Written(self.folder)
        written.write(MANIFEST, json.dumps({"format": FORMAT, "sha256": digest(content), "content": content}))
        written.prune_checkpoints(keep=content["files"])

    def read(self, content: dict[str, Any]) -> Snapshot:
        """`content` is what `read_manifest` gave."""
        ranks = content.get("ranks") or [[name] for name in content["files"]]  # format 1 has one file for each
        values, shared = together(self.comm, lambda: self._own_values(ranks))
        for field, part, own in zip(self.fields, self.parts, values, strict=True):
            field.assign(part, own)
        order = self._control_order(shared, len(ranks))
        scaling = Scaling(**content["scaling"] | {name: shared[name] for name in SCALING_ARRAYS})
        if len(scaling.scales) != 1 + sum(map(len, self.problem.constraint_rows)):
            raise InputError(f"{CHANGED}: it has other constraints")
        warn_of_edits(content.get("fingerprints", {}), self.fingerprints)
        metric = scaling.metric[np.ix_(*[order] * scaling.metric.ndim)]
        scaling = replace(scaling, metric=metric, floor=scaling.floor[order], reach=scaling.reach[order])
        record = [Iteration(**row) for row in content["history"]], content["counts"], content["times"]
        u = stacked([e.layout.read(state) for e, state in zip(self.layout.equations, self.states, strict=True)])
        return Snapshot(shared["x"][order], u, scaling, Memory(**content["memory"]), *record)

    def _own_values(self, ranks: list[list[str]]) -> tuple[list[Array], dict[str, Array]]:
        values = [np.full((len(f.points), f.width), np.nan) for f in self.fields]
        for names in reversed(ranks):  # the first rank's files, which also have the controls, are left in `stored`
            stored = {key: array for name in names for key, array in read_arrays(self.folder / name).items()}
            for i, (field, own) in enumerate(zip(self.fields, values, strict=True)):
                if f"values{i}" in stored and stored[f"values{i}"].shape[1] == own.shape[1]:
                    here, there = matches(field.points, stored[f"points{i}"])
                    own[here] = stored[f"values{i}"][there]
        if any(np.isnan(own).any() for own in values) or f"values{len(values)}" in stored:
            raise InputError(
                f"{CHANGED}: it has another mesh or function space, other equations, or needs the same ranks"
            )
        return values, stored

    def _control_order(self, shared: dict[str, Array], ranks: int) -> Array:
        order: list[int] = []
        for i, points in enumerate(self.control_points):
            there = matches(points, shared.get(f"control{i}", points[:0]))[1]
            if len(there) < len(points):
                hint = f", or a control's entries depend on the partition; resume on {ranks} ranks"
                raise InputError(f"{CHANGED}: it has other controls{hint * (ranks != self.comm.size)}")
            order.extend(there + len(order))
        if len(order) != len(shared["x"]):
            raise InputError(f"{CHANGED}: it has other controls")
        return np.array(order)
