"""What each choice in the paper's preset is worth: the preset, and the same with one part exchanged."""

from common import airfoils, arguments, build, cases, show

import fdrom
from fdrom.runs.comparison_table import ComparisonTable

given = arguments(__doc__)
SECONDS = 25  # after which a run is given up
EXCHANGES = {
    "the preset": {},
    "the problem's own units": {"scale": False, "trust_region.norm": "controls", "trust_region.radius": 0.1},
    "a box on the controls themselves": {"trust_region.norm": "controls"},
    "the subproblem solved fully": {"trust_region.truncation": 0.0},
    "the first point's sensitivities throughout": {"reduction.sensitivities": "initial"},
    "the gradient's length as the goal": {"auglag.unit": None},
    "a linear basis": {"reduction.basis": "linear"},
    "the default's rows": {"reduction.rows": "curvature"},
}


def cost(problem: fdrom.Problem, optimum: fdrom.Result, changes: dict) -> str:
    comparison = ComparisonTable(optimum)

    def is_near(row: fdrom.Iteration) -> bool:
        return comparison.meets(row, distance=1e-4, violation=1e-4)

    with problem.restoring():
        result = fdrom.minimize(
            problem, preset="paper", callback=lambda r: is_near(r) or r.seconds > SECONDS, **changes
        )
    last = result.history[-1]
    spent = f"{last.full_solves} in {last.seconds:.1f} s"
    distance = comparison.distance(last.objective)
    return spent if is_near(last) else f"S = {distance:.0e}, violation {last.violation:.0e} after {spent}"


columns = {}
for name, case in cases(given, airfoils("first", "second")).items():
    problem = build(case).problem
    with problem.restoring():
        optimum = fdrom.minimize(problem)
    columns[name] = [cost(problem, optimum, changes) for changes in EXCHANGES.values()]
rows = list(zip(EXCHANGES, *columns.values(), strict=True))
show("Full solves and seconds to S < 1e-4 at a violation of 1e-4", ["run", *columns], rows)
