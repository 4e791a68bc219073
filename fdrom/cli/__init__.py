"""The command line's arguments, messages and exit status. Firedrake is loaded only once a problem is built."""

import argparse
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from typing import Any

import fdrom
from fdrom.base import Comm, FdromError, StorageError, world
from fdrom.cli import commands
from fdrom.cli.gc_tuning import few_collections

# Exit statuses.
NOT_CONVERGED = 1
BAD_INPUT = 2


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="fdrom", description=fdrom.__doc__, epilog="Exit status: 0 converged, 1 not converged, 2 bad input."
    )
    main.add_argument("--version", action="version", version=f"fdrom {fdrom.__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summaries = {
        "list": "show the plugins and their options",
        "run": "optimize, and write the result and a report",
        "check": "test every derivative, and the element sums",
        "compare": "run methods side by side",
        "resume": "go on from a run's last checkpoint",
        "report": "draw a run's report.html again",
    }
    parsers = {name: commands.add_parser(name, help=text, description=text) for name, text in summaries.items()}

    def add(names: str, *flags: str, **settings: Any) -> None:
        for name in names.split():
            parsers[name].add_argument(*flags, **settings)

    add("run check compare", "target", metavar="TARGET", help="a plugin, a case.toml, or a script.py with `problem`")
    add("resume report", "folder", metavar="DIR", help="the output folder of a run")
    setting = {"action": "append", "default": [], "type": _setting, "metavar": "KEY=VALUE"}
    add("run check compare resume", "--set", **setting, help="change an option; `fdrom list` shows them")
    add("run compare", "--method", help="sqp, auglag, pqn, slsqp or ipopt (default: the one that suits the problem)")
    add("run compare", "--model", help="eqp, rom or full (default: auto, which is eqp where that saves time)")
    add("run compare", "--preset", help="paper: Wen and Zahr's own method")
    add("run compare", "--out", metavar="DIR", help="the output folder (default: a new one in fdrom-runs)")
    add("run compare resume", "--force", action="store_true", help="replace the result in the folder")
    methods = "such as sqp/rom or slsqp-whitened (default: both baselines, eqp and auto)"
    add("compare", "--methods", nargs="+", metavar="M", help=methods)
    add("compare", "--repeats", type=int, default=3, metavar="N", help="runs of each method (default: 3)")
    add("compare", "--until-reached", action="store_true", help="end each run at the tightest goal of the table")
    add("run check compare resume", "--verbose", action="store_true", help="show details, and an error's traceback")
    return main


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form KEY=VALUE")
    return key.strip(), value


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    try:
        try:
            return parser().parse_args(argv)
        except SystemExit:
            print(end="", flush=True)
            raise
    except BrokenPipeError:  # the reader of the help has gone
        _discard_output()
        raise SystemExit(0) from None


def _discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at the exit complains


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parsed(argv)
    del sys.argv[1:]  # PETSc would read them as its own
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    comm = None if arguments.command in ("list", "report") else world()
    verbose = getattr(arguments, "verbose", False)
    is_root = comm is None or comm.rank == 0
    _show_messages(is_root, verbose)
    try:
        with few_collections():
            return getattr(commands, arguments.command + "_command")(arguments, comm)
    except (FdromError, KeyboardInterrupt) as error:
        stopped = isinstance(error, KeyboardInterrupt | StorageError)
        if is_root or not _all_have_failed(comm):
            if verbose:
                traceback.print_exc()
            can_resume = stopped and arguments.command in ("run", "resume")
            hint = "\n`fdrom resume DIR` goes on from the last checkpoint." if can_resume else ""
            print(f"fdrom: {str(error) or 'interrupted'}{hint}", file=sys.stderr, flush=True)
            if comm is not None and not (is_root and _all_have_failed(comm)):
                comm.Abort(NOT_CONVERGED if stopped else BAD_INPUT)
        return NOT_CONVERGED if stopped else BAD_INPUT
    except Exception:
        if comm is None or comm.size == 1:
            raise
        traceback.print_exc()
        return comm.Abort(NOT_CONVERGED)


class _Messages(logging.StreamHandler):
    """Goes on quietly when the reader has gone, as `head` does."""

    def handleError(self, record: logging.LogRecord) -> None:
        if isinstance(sys.exception(), BrokenPipeError):
            _discard_output()
        else:
            super().handleError(record)


def _all_have_failed(comm: Comm, patience: float = 10.0) -> bool:
    """Within so many seconds. If not, the other ranks are waiting for this one, and must be ended."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _show_messages(is_root: bool, verbose: bool) -> None:
    logger = logging.getLogger("fdrom")
    logger.handlers = [_Messages(sys.stdout) if is_root else logging.NullHandler()]
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    logger.propagate = False
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
