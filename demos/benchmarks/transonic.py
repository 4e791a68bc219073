"""The two transonic designs: the default beside SLSQP and IPOPT, to S < 1e-3 with a violation of at most 1e-4.

A baseline tries each of `SCALES` for its controls, and is given up once it is slower than the best one so far, or
`PATIENCE` times slower than the default.
With `--runs meshes`, the NACA 0012's forces on finer meshes instead.
"""

from common import arguments, cases, show

import fdrom
from fdrom.runs.build import build
from fdrom.runs.comparison_table import ComparisonTable
from fdrom_euler import AirfoilOptions

SCALES, PATIENCE, GOAL = (0.3, 1), 5.0, (1e-3, 1e-4)
DESIGNS = {
    "NACA 0012": ("airfoil", {"objective": "drag", "mach": 0.8, "alpha": 1.25}),
    "RAE 2822": ("airfoil", {"objective": "drag", "start": "rae2822", "mach": (0.72, 0.74, 0.76)}),
}


def race(problem):
    with problem.restoring():
        comparison = ComparisonTable(ours := fdrom.minimize(problem))
    comparison.add("the default", ours)
    seconds = comparison.cost("the default", *GOAL).seconds
    limits = [PATIENCE * seconds]

    def is_over(row):
        return comparison.meets(row, *GOAL) or row.seconds > min(limits)

    for method in ("slsqp", "ipopt"):
        for scale in SCALES:
            with problem.restoring():
                result = fdrom.minimize(problem, method, baseline={"control_scale": scale}, callback=is_over)
            comparison.add(f"{method}, scale {scale:g}", result)
            limits.append(result.seconds if comparison.meets(result.history[-1], *GOAL) else limits[0])
    costs = {name: comparison.cost(name, *GOAL) for name in comparison.runs}
    rows = [[name, cost, f"{'' if cost.reached else '>'}{cost.seconds / seconds:.1f}×"] for name, cost in costs.items()]
    return [*rows, [f"the default, to stop ({ours.status})", f"{ours.counts.full_solves} in {ours.seconds:.3g} s", ""]]


def forces(degree, refine):
    from fdrom_euler.approach import solved  # only now, or PETSc would read this script's arguments
    from fdrom_euler.flow import Flow
    from fdrom_euler.wing import Notes, Wing

    wing = Wing(AirfoilOptions(**DESIGNS["NACA 0012"][1], degree=degree, refine=refine), True, Notes())
    drag, lift = solved(wing, Flow(wing.mesh, wing.options, shocks=True), "the NACA 0012")
    return [degree, f"{wing.cells:,}", f"{drag:.5f}", f"{lift:.4f}"]


given = arguments(__doc__, runs=True)
if given.runs == ["meshes"]:
    rows = [forces(degree, refine) for degree, refine in [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1)]]
    show("NACA 0012 at Mach 0.8 and 1.25°", ["degree", "cells", "drag", "lift"], rows)
else:
    for name, case in cases(given, DESIGNS).items():
        show(name, ["run", "full solves and seconds", "over the default"], race(build(case).problem))
