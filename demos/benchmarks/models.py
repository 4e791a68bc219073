"""The paper's comparison of IPOPT with its method on each model. Draws `paper_cost_N.png` into the present folder."""

import itertools
from pathlib import Path

from common import Candidate, airfoils, arguments, cases, race, show, summary

from fdrom.runs.comparison_table import DISTANCES, VIOLATIONS

given = arguments(__doc__, repeats=3, preset="paper")
# IPOPT ends at fdrom's own tolerances, so that it reaches every goal.
ipopt = {"optimality_tolerance": 1e-6, "violation_tolerance": 1e-8}
candidates = [
    Candidate("ipopt", "full", ipopt),
    Candidate("ipopt", "full", ipopt | {"baseline.whiten": True}, "-whitened"),
]
candidates += [Candidate("auglag", model) for model in ("full", "rom", "eqp")]
for number, (name, case) in enumerate(cases(given, airfoils("first", "second")).items(), start=1):
    comparison, rows = race(case, candidates, given.repeats, until_reached=True), []
    summary(name, comparison)
    for goal in itertools.product(DISTANCES, VIOLATIONS):
        theirs, *others = (comparison.cost(run, *goal) for run in comparison.runs)
        speedups = [f"{theirs.seconds / cost.seconds:.1f}×" if cost.reached else "never" for cost in others]
        rows.append([*(f"{limit:.0e}" for limit in goal), theirs, *speedups])
    show(f"{name}: speedups over IPOPT", ["S", "violation", *comparison.runs], rows)
    Path(f"paper_cost_{number}.png").write_bytes(comparison.picture())
