"""The 3D cantilever with multigrid, with and without the reduced model. `--set cells=N` changes its mesh."""

from common import arguments, show

import fdrom
from fdrom_topology import TopologyOptions, topology

given = arguments(__doc__)
problem = topology(TopologyOptions(case="cantilever3d", cells=int(given.set.get("cells", 21)))).problem
results = {}
for model in ("eqp", "full"):
    with problem.restoring():
        results[model] = fdrom.minimize(
            problem, model=model, optimality_tolerance=float(given.set.get("tolerance", 1e-6))
        )
best, rows = min(result.objective for result in results.values()), []
for model, result in results.items():
    near = next((row for row in result.history if row.objective <= 1.01 * best and row.violation <= 1e-6), None)
    reached = f"{near.full_solves} in {near.seconds:.3g} s" if near else "never"
    ended = f"{result.counts.full_solves} in {result.seconds:.3g} s"
    rows.append([model, reached, ended, result.counts.reduced_solves, f"{result.objective:.5g}", result.status])
header = ["model", "to within 1 %", "to stop", "reduced solves", "objective", "status"]
show(f"{problem.controls[0].size:,} design cells", header, rows)
