"""A second run's start-up time and compilations, Python's share of the time, and the price in cold solves."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import airfoils, arguments, build, cases, show

import fdrom

TICK = 2e-4  # Python answers a timer only between its own instructions, so the ticks that it answers are its time.
given = arguments(__doc__)
(case,) = cases(given, airfoils("first")).values()


def start_up() -> tuple[float, int]:
    """Seconds until `fdrom run` starts optimizing, and the files that it adds to Firedrake's caches."""
    from firedrake.tsfc_interface import _cachedir
    from pyop2.configuration import configuration

    def cached() -> int:
        return sum(len(list(Path(folder).rglob("*"))) for folder in (_cachedir, configuration["cache_dir"]))

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fdrom", "run", given.target or "airfoil", "--out", folder, "--force"]
        command += [f"--set={key}={value}" for key, value in given.set.items()]
        subprocess.run(command, capture_output=True, check=True, env=environment)
        before, started = cached(), time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            (waited,) = [
                time.perf_counter() - started for line in process.stdout or () if line.startswith("Optimizing")
            ]
    return waited, cached() - before


environment = dict(os.environ)  # from before MPI starts in this process
waited, compiled = start_up()
problem = build(case).problem
ticks: list[None] = []
with problem.restoring():
    plain = fdrom.minimize(problem)
signal.signal(signal.SIGALRM, lambda *_: ticks.append(None))
with problem.restoring():
    signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
    timed = fdrom.minimize(problem)
    signal.setitimer(signal.ITIMER_REAL, 0)

if case.plugin == "airfoil":
    from fdrom_euler.physics import free_stream

    problem.state.dat.data[:] = free_stream(case.resolve()[0].mach, case.resolve()[0].alpha)
started = time.perf_counter()
fdrom.solve(problem)
cold = time.perf_counter() - started
show(
    case.name,
    ["measure", "value"],
    [
        ["seconds to start optimizing", f"{waited:.1f}"],
        ["files compiled", compiled],
        ["share of Python and short calls", f"{len(ticks) * TICK / timed.seconds:.0%}"],
        ["optimization over one cold solve", f"{plain.seconds:.1f} s / {cold:.1f} s"],
        *(
            [f"  {activity}", f"{seconds / plain.seconds:.0%}"]
            for activity, seconds in sorted(plain.times.items(), key=lambda item: -item[1])
        ),
    ],
)
