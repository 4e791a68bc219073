"""Builds a case's problem, by running its plugin or the user's script."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from fdrom.base import FdromError, InputError
from fdrom.runs import registry
from fdrom.runs.case import Case
from fdrom.runs.registry import Study


def build(case: Case) -> Study:
    options, _ = case.resolve()
    what = f"the plugin {case.plugin!r}" if case.plugin else str(case.script)
    try:
        built = registry.find(case.plugin).build(options) if case.plugin else _run_script(Path(case.script or ""))
    except FdromError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} failed{_place(error, case.script)}: {type(error).__name__}: {error}") from error

    from fdrom.api.problem import Problem

    study = built if isinstance(built, Study) else Study(built)
    if not isinstance(study.problem, Problem):
        wanted = "return an fdrom.Problem" if case.plugin else "define `problem`, an fdrom.Problem, at its top level"
        raise InputError(f"{what} must {wanted}; found {type(study.problem).__name__}")
    return study


def _run_script(path: Path) -> Any:
    sys.path.insert(0, str(path.parent))
    # Not as __main__, so that a script's own call of minimize can stand behind the usual guard.
    return runpy.run_path(str(path), run_name="__fdrom__").get("problem")


def _place(error: BaseException, script: str | None) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if script is None or f.filename == script]
    return f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
