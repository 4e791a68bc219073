"""This checkout beside another, on the shipped problems: `against_checkout.py OTHER [--repeats N]`."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import show

import fdrom

PROBLEMS = ["airfoil", "airfoil --set lift_ratio=1.01", "heat", "obstacle", "bracket"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path)
parser.add_argument("--repeats", type=int, default=3)
given = parser.parse_args()


def run(checkout: Path, problem: str) -> fdrom.Result:
    environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'plugins'}"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fdrom", "run", *problem.split(), "--out", "."]
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return fdrom.load(folder)


rows = []
for problem in PROBLEMS:
    pairs = [
        [run(root, problem) for root in (given.other.resolve(), Path(__file__).resolve().parents[2])]
        for _ in range(given.repeats)
    ]
    ratios = [ours.seconds / theirs.seconds for theirs, ours in pairs]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
    rows.append([problem, *(result.counts.full_solves for result in pairs[0]), spread])
show("Side by side", ["problem", "its full solves", "ours", "our time over its"], rows)
