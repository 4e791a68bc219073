"""`fdrom run` and `fdrom resume`: an optimization in a folder."""

import logging
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fdrom.api.result import Result, load
from fdrom.base import Comm, InputError, SolveError, on_root, together
from fdrom.base.settings import flatten
from fdrom.runs.build import build
from fdrom.runs.case import Case
from fdrom.runs.folder import Folder
from fdrom.runs.manifest import MANIFEST, read_manifest
from fdrom.runs.owned_files import FOLDERS, RUN_RECORDS
from fdrom.runs.registry import Study

logger = logging.getLogger("fdrom")

NEEDED = [*RUN_RECORDS, *FOLDERS]


@contextmanager
def claimed(comm: Comm, path: str | None, name: str, needed: list[str], force: bool) -> Iterator[tuple[Path, Any]]:
    """A folder's path, and on the first rank the `Folder` that holds its lock. `needed` are the files to write."""
    held: list[Folder] = []

    def claim() -> Path:
        held.append(Folder.new(name) if path is None else Folder(Path(path)))
        held[0].refuse_to_overwrite(needed, force)
        return held[0].path

    try:
        yield on_root(comm, claim), held[0] if held else None
    finally:
        for folder in held:
            folder.close()


def run(comm: Comm, case: Case) -> tuple[Result, Path]:
    with claimed(comm, case.out, case.name, NEEDED, case.force) as (path, folder):
        # Earlier work is replaced only once the new problem stands.
        if not on_root(comm, lambda: folder.holds_work):
            on_root(comm, lambda: folder.store_case(case))
        logger.info("Writing to %s", path)
        study = build(case)
        if case.force:
            on_root(comm, lambda: folder.clear(case))
            on_root(comm, lambda: folder.store_case(case))
        return _optimize(case, study, path), path


def resume(comm: Comm, path: Path, changes: Mapping[str, Any], force: bool) -> Result:
    """Go on from the last checkpoint, or from the start if there is none. `changes` are the optimizer's options."""
    if not (path / "run.json").is_file():
        raise InputError(f"{path} holds no run to resume: it has no run.json")
    with claimed(comm, str(path), "", [], force=True) as (_, folder):
        if (path / "result.json").exists() and not force:
            if changes:
                raise InputError(f"{path} holds a result; to go on with other options and replace it, add --force")
            logger.info("This run has ended already.")
            return load(path)
        stored = on_root(comm, lambda: folder.stored_case())
        case = stored.changed(changes)
        if together(comm, lambda: case.resolve()[0] != stored.resolve()[0]):
            raise InputError("a resumed run keeps its problem; only the optimizer's options can change")
        manifest = on_root(comm, lambda: read_manifest(path) if (path / MANIFEST).exists() else None)
        on_root(comm, lambda: folder.refuse_to_overwrite(NEEDED, force=True))
        study = build(case)
        if changes:
            on_root(comm, lambda: folder.store_case(case))
        return _optimize(case, study, path, manifest)


def _optimize(case: Case, study: Study, path: Path, manifest: dict[str, Any] | None = None) -> Result:
    from pyadjoint import stop_annotating

    from fdrom.api.driver import Optimization
    from fdrom.runs.checkpoint import Checkpoints, with_its_storage
    from fdrom.runs.error_bars import ErrorBarsOfRun
    from fdrom.runs.outputs import write_outputs

    plugin_options, options = case.resolve()
    with stop_annotating():
        if manifest is not None:
            options = with_its_storage(options, study.problem, path, manifest)
        error_bars = ErrorBarsOfRun(study)
        optimization = Optimization(study.problem, case.chosen_method, case.model, options)
        checkpoints = Checkpoints(path, study.problem, optimization.choice.spread)
        snapshot = None if manifest is None else checkpoints.read(manifest)
        optimization.keep = checkpoints.write
        method = optimization.choice.method or (snapshot and snapshot.optimizer.method) or "auglag or pqn"
        logger.info("%s with %s/%s.", "Resuming" if snapshot else "Optimizing", method, optimization.choice.model)
        try:
            result = optimization.run(None, snapshot, (signal.SIGINT, signal.SIGTERM))
        except SolveError as error:
            raise SolveError(f"{error} {study.advice}".strip()) from error
        options_used = {"plugin": case.plugin, "script": case.script, "preset": case.preset} | result.options
        if plugin_options is not None:
            options_used |= flatten(plugin_options)
        bars = error_bars.after(result, path)
        result = replace(result, options=options_used, error_bars=bars.figures)
        return write_outputs(path, case, study, result, optimization.point, optimization.weights, bars)
