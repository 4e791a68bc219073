"""This checkout beside another, on the shipped problems: `against_checkout.py OTHER [--repeats N] [--only airfoil]`.

A first run of each, which is not counted, fills the caches.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import show

import fdrom

PROBLEMS = ["airfoil", "airfoil --set lift_ratio=1.01", "heat", "obstacle", "bracket", "topology", "oven", "wake"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--only", choices=PROBLEMS)
given = parser.parse_args()


def run(checkout: Path, problem: str) -> tuple[int, float, float]:
    """The full solves, the seconds of the optimization, and those from the prompt to the report."""
    environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'plugins'}"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fdrom", "run", *problem.split(), "--out", "."]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        whole, result = time.perf_counter() - started, fdrom.load(folder)
        return result.counts.full_solves, result.seconds, whole


def spread(pairs: list[list[tuple[int, float, float]]], column: int) -> str:
    ratios = [ours[column] / theirs[column] for theirs, ours in pairs]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


rows = []
for problem in [given.only] if given.only else PROBLEMS:
    pairs = [
        [run(root, problem) for root in (given.other.resolve(), Path(__file__).resolve().parents[2])]
        for _ in range(1 + given.repeats)
    ][1:]
    rows.append([problem, *(solves for solves, _, _ in pairs[0]), spread(pairs, 1), spread(pairs, 2)])
show("Side by side", ["problem", "its full solves", "ours", "our time over its", "from the prompt to the report"], rows)
