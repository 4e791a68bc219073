"""Passes each tape of someone else's program to fdrom: `other_tapes.py LOG script.py ...` or `LOG -m pytest ...`.

Each `ReducedFunctional` that the program makes adds a line to LOG. Without a program, it sums up that file.
A tape is tried in forked processes, so the program goes on as if nothing had happened. It must run on one rank.
"""

import json
import multiprocessing
import os
import runpy
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

import fdrom

PATIENCE = 240  # seconds for each side of a tape
TOLERANCE = 1e-3  # of a change that a step makes in the objective
LENGTHS = (1e-4, 1e-6)  # of a difference's step, over a control's size
MAKE = pyadjoint.ReducedFunctional.__init__


def apart(job: Callable[[Any], Any], functional: Any) -> Any:
    """The job's result, or the text of its failure."""

    def work() -> None:
        pyadjoint.ReducedFunctional.__init__ = MAKE
        pyadjoint.pause_annotation()
        try:
            sender.send(job(functional))
        except BaseException as error:  # UFL's ArityMismatch is no Exception
            sender.send(f"{type(error).__name__}: {error}")

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(PATIENCE) else "it takes too long"
    except EOFError:
        return "it ends the process"
    finally:
        child.kill()


def entries(value: Any) -> np.ndarray:
    value = value.coordinates if isinstance(value, fd.MeshGeometry) else value
    return np.array(value.dat.data_ro if hasattr(value, "dat") else float(value), object, ndmin=1).ravel()


def flat(values: Any) -> np.ndarray:
    parts = [part for value in pyadjoint.enlisting.Enlist(values) for part in getattr(value, "subfunctions", [value])]
    return np.concatenate([entries(part) for part in parts]).astype(float)


def value_at(functional: Any, x: np.ndarray) -> float:
    values = [control.tape_value()._ad_copy() for control in functional.controls]
    for n, value in enumerate(values):
        for part in getattr(value, "subfunctions", [value]):
            own, x = np.split(x, [len(entries(part))])
            if hasattr(part, "dat"):
                part.dat.data[...] = own.reshape(part.dat.data_ro.shape)
            else:
                values[n] = pyadjoint.AdjFloat(own[0])
    return float(functional(functional.controls.delist(values)))


def by_pyadjoint(functional: Any) -> bool:
    """Whether its replay gives the taped value, and its gradient fits a central difference."""
    taped = float(functional.functional) * functional.scale
    x = flat([control.tape_value() for control in functional.controls])
    if not np.isclose(value_at(functional, x), taped, rtol=1e-6, atol=1e-12):
        return False
    gradient = flat(functional.derivative())
    for length in LENGTHS:
        step = length * (np.abs(x).max() or 1) * np.sign(gradient) * np.random.default_rng(0).uniform(0.5, 1, len(x))
        change = (value_at(functional, x + step) - value_at(functional, x - step)) / 2
        if abs(change - gradient @ step) <= TOLERANCE * abs(change):
            return True
    return False


def by_fdrom(functional: Any) -> dict[str, Any]:
    """How the tape is taken, and where two steps lead within a small box."""
    x = flat([control.tape_value() for control in functional.controls])
    room = 0.01 * (np.abs(x).max() or 1)
    problem = fdrom.from_pyadjoint(functional, lower=x.min() - room, upper=x.max() + room)
    result = fdrom.minimize(problem, max_iterations=2)
    return {
        "way": "replayed" if result.model == "replay" else "read",
        "why": " ".join(problem.warnings),
        "values": [result.initial_objective, result.objective],
        "x": flat([control.control for control in functional.controls]),
    }


def verdict(functional: Any) -> dict[str, Any]:
    """fdrom is wrong if pyadjoint is right, and has other values at the start or where fdrom's steps have led."""
    line = {"is_right": apart(by_pyadjoint, functional)}
    ours = apart(by_fdrom, functional)
    if isinstance(ours, str):
        return line | {"way": "refused", "why": ours}
    x = ours.pop("x")
    theirs = [float(functional.functional) * functional.scale, apart(lambda own: value_at(own, x), functional)]
    allowed = TOLERANCE * abs(np.diff(ours["values"])[0]) + 1e-6 * abs(theirs[0]) + 1e-12
    agrees = not isinstance(theirs[1], str) and np.allclose(ours["values"], theirs, rtol=0, atol=allowed)
    return line | ours | {"theirs": theirs, "agrees": bool(agrees)}


def watch(log: Path) -> None:
    def make(self: Any, *arguments: Any, **settings: Any) -> None:
        MAKE(self, *arguments, **settings)
        if type(self) is pyadjoint.ReducedFunctional and isinstance(self.functional, float):
            line = {"name": os.environ.get("PYTEST_CURRENT_TEST", sys.argv[0])} | verdict(self)
            with log.open("a") as file:
                print(json.dumps(line), file=file)

    pyadjoint.ReducedFunctional.__init__ = make


def summary(log: Path) -> None:
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    right = [line for line in lines if line["is_right"] is True]
    print(f"{len(lines)} tapes, and pyadjoint is right on {len(right)}: {dict(Counter(own['way'] for own in right))}")
    for line in right:
        if line["way"] != "read" or not line["agrees"]:
            print("WRONG" if line.get("agrees") is False else line["way"], line["name"], line["why"][:200])


if __name__ == "__main__":
    log, *program = sys.argv[1:]
    if not program:
        summary(Path(log))
    else:
        watch(Path(log).resolve())
        is_module = program[0] == "-m"
        sys.argv = program[is_module:]
        (runpy.run_module if is_module else runpy.run_path)(sys.argv[0], run_name="__main__")
