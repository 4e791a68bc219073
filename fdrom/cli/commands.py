"""The commands, one function each, which returns the exit status."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from fdrom.api.result import Result, load
from fdrom.base import Comm, InputError, on_root, optional, together
from fdrom.base.options import BASELINES, Options
from fdrom.base.settings import leaves, spelled
from fdrom.runs import registry, run
from fdrom.runs.build import build
from fdrom.runs.case import Case, from_target
from fdrom.runs.compare import Candidate, compare
from fdrom.runs.owned_files import OwnedFiles

logger = logging.getLogger("fdrom")


def list_command(_: Namespace, __: object) -> int:
    for name in registry.names():
        try:
            plugin = registry.find(name)
        except InputError as error:
            logger.info("%s: %s\n", name, error)
        else:
            logger.info("%s: %s\n%s\n", name, plugin.summary, _described(plugin.options()))
    logger.info("The optimizer's options, for every target:\n%s", _described(Options()))
    return 0


def _described(options: Any) -> str:
    rows = [(f"{name}={spelled(value)}", field.metadata.get("doc", "")) for name, field, value in leaves(options)]
    width = max((len(setting) for setting, _ in rows), default=0)
    return "\n".join(f"  {setting:{width}}  {doc}".rstrip() for setting, doc in rows)


def _case(arguments: Namespace, comm: Comm) -> Case:
    def read() -> Case:
        flags = {name: getattr(arguments, name, None) for name in ("method", "model", "preset", "out", "force")}
        case = from_target(arguments.target).changed(dict(arguments.set), **flags)
        case.resolve()
        if case.method == "ipopt":
            optional.ipopt()
        return case

    return together(comm, read)


def _outcome(result: Result, folder: Path) -> int:
    logger.info("%s\nSee %s", result.message, folder / OwnedFiles(folder).name_for("report.html"))
    return 0 if result.converged else 1


def run_command(arguments: Namespace, comm: Comm) -> int:
    return _outcome(*run.run(comm, _case(arguments, comm)))


def resume_command(arguments: Namespace, comm: Comm) -> int:
    folder = Path(arguments.folder)
    return _outcome(run.resume(comm, folder, dict(arguments.set), arguments.force), folder)


def check_command(arguments: Namespace, comm: Comm) -> int:
    problem = build(_case(arguments, comm)).problem
    from fdrom.api.checks import check

    report = check(problem)
    logger.info("%s", report)
    return 0 if report.passed else 1


def compare_command(arguments: Namespace, comm: Comm) -> int:
    case = _case(arguments, comm)
    if arguments.repeats < 1:
        raise InputError("--repeats must be at least 1")
    models = ["eqp", "auto"] if case.model == "auto" and case.method not in BASELINES else [case.model]
    usual = [Candidate(name) for name in BASELINES if name != case.method]
    usual += [Candidate(case.chosen_method, model) for model in models]
    candidates = [Candidate.parse(text) for text in arguments.methods or ()] or usual
    if any(candidate.method == "ipopt" for candidate in candidates):
        optional.ipopt()
    with run.claimed(comm, case.out, f"{case.name}-compare", ["compare.json"], case.force) as (path, folder):
        problem = build(case).problem
        options = case.resolve()[1]
        comparison = compare(problem, candidates, options, arguments.repeats, arguments.until_reached)
        if case.force:
            on_root(comm, lambda: folder.clear(case))
        on_root(comm, lambda: comparison.write(path))
    logger.info("\n%s\nSee %s", comparison.text(), path)
    # Baselines that fall short are a finding, not a failure.
    ours = [name for name in comparison.runs if comparison.typical(name).method not in BASELINES]
    return 0 if all(comparison.typical(name).converged or comparison.cost(name).reached for name in ours) else 1


def report_command(arguments: Namespace, _: object) -> int:
    from fdrom.runs.report import write_report

    folder = Path(arguments.folder)
    if not (folder / "result.json").exists() and (folder / "run.json").exists():
        raise InputError(f"the run in {folder} has not ended; `fdrom resume` continues it")
    logger.info("%s", write_report(OwnedFiles(folder), load(folder / "result.json")))
    return 0
