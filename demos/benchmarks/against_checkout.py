"""This checkout beside another, on the shipped problems: `against_checkout.py OTHER [--repeats N] [--only heat ...]`.

The two run at the same time, a core each. A first run of each, cut short and not counted, fills the caches.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import show

import fdrom

HERE = Path(__file__).resolve().parents[2]
PROBLEMS = {name: name for name in ("airfoil", "heat", "obstacle", "bracket", "topology", "oven", "wake")} | {
    "lift": "airfoil --set lift_ratio=1.01",
    "heat_sink": "topology --set case=heat_sink",
    "cantilever3d": "topology --set case=cantilever3d",
    "transonic": "airfoil --set objective=drag --set mach=0.8 --set alpha=1.25",
    "cruise": "airfoil --set objective=drag --set start=rae2822 --set mach=0.72,0.74,0.76",
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--only", nargs="+", help="problems, or the gallery's scripts by their file names")
parser.add_argument("--cached", action="store_true", help="leave out the first runs")
given = parser.parse_args()
# Both run the other's scripts, as it may lack what ours use.
SCRIPTS = {path.name: [str(path.resolve())] for path in sorted((given.other / "demos" / "gallery").glob("*.py"))}
ARGUMENTS = {name: words.split() for name, words in PROBLEMS.items()} | SCRIPTS
if unknown := set(given.only or ()) - set(ARGUMENTS):
    parser.error(f"there is no {unknown.pop()!r}; choose from {', '.join(ARGUMENTS)}")


def run(checkout: Path, problem: str, *flags: str) -> tuple[int, float, float]:
    """The full solves, the seconds of the optimization, and those from the prompt to the report."""
    environment = os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'plugins'}"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fdrom", "run", *ARGUMENTS[problem], "--out", ".", *flags]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=not flags)
        whole = time.perf_counter() - started
        result = fdrom.load(folder)
        return result.counts.full_solves, result.seconds, whole


def spread(pairs: list[list[tuple[int, float, float]]], column: int) -> str:
    ratios = [ours[column] / theirs[column] for theirs, ours in pairs]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


def pair(problem: str, *flags: str) -> list[tuple[int, float, float]]:
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda checkout: run(checkout, problem, *flags), (given.other.resolve(), HERE)))


rows = []
for problem in given.only or ARGUMENTS:
    if not given.cached:
        pair(problem, "--set", "max_iterations=1")
    pairs = [pair(problem) for _ in range(given.repeats)]
    rows.append([problem, *(solves for solves, _, _ in pairs[0]), spread(pairs, 1), spread(pairs, 2)])
    print(*rows[-1], file=sys.stderr)
show("Side by side", ["problem", "its full solves", "ours", "our time over its", "from the prompt to the report"], rows)
