"""Time and memory of an optimization with ten times the steps, within one budget and without. Each is a new process."""

import json
import resource
import subprocess
import sys

from common import arguments, build, from_target, show

import fdrom

BUDGET, AMPLE = 20.0, 20_000.0  # megabytes


def measure(target: str, settings: dict[str, str], budget: float) -> None:
    result = fdrom.minimize(build(from_target(target).changed(settings)).problem, memory_budget=budget)
    assert result.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(json.dumps([f"{result.counts.full_solves} in {result.seconds:.3g} s", f"{peak:.0f}"]))


given = arguments(__doc__)
if "memory_budget" in given.set:
    budget = float(given.set.pop("memory_budget"))
    measure(given.target or "oven", given.set, budget)
else:
    rows, least = [], int(given.set.get("steps", 100))
    for steps, budget in ((least, BUDGET), (10 * least, BUDGET), (10 * least, AMPLE)):
        settings = [f"--set={k}={v}" for k, v in (given.set | {"steps": steps, "memory_budget": budget}).items()]
        output = subprocess.check_output([sys.executable, __file__, "--target", given.target or "oven", *settings])
        rows.append([steps, f"{budget:.0f}", *json.loads(output.splitlines()[-1])])
    show("To stop", ["steps", "memory_budget", "full solves and seconds", "the process's peak, MB"], rows)
