"""Full solves at other Mach numbers, angles and starting airfoils."""

from common import PAPERS_PROBLEMS, Candidate, arguments, cases, race, show

given, rows = arguments(__doc__), []
changes = [
    {"mach": 0.3},
    {"mach": 0.6},
    {"alpha": 0},
    {"alpha": 3},
    {"start": "naca2412"},
    {"start": "naca0015", "mach": 0.4},
]
own = {
    f"{name}: {change}": ("airfoil", options | change)
    for change in changes
    for name, options in PAPERS_PROBLEMS.items()
}
for name, case in cases(given, own).items():
    comparison = race(case, [Candidate("sqp")], 1)
    run = comparison.typical("sqp/eqp")
    rows.append([name, comparison.cost("sqp/eqp"), run.counts.full_solves, run.status])
show("sqp/eqp", ["problem", "to reach", "to stop", "status"], rows)
