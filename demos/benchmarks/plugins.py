"""The default on the steady plugins, beside each model, SLSQP and IPOPT on fdrom's solver, and pyadjoint.

Without `--target` or `--set`, it writes its table into docs/performance.md, and draws docs/headline.png.
pyadjoint runs whichever optimizer took fewer solves on fdrom's solver, and is given up at `PATIENCE` times our time.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Entrant, airfoils, arguments, build, cases, compare, table
from matplotlib.figure import Figure

from fdrom.base.settings import updated
from fdrom.runs.standings import Cost

DOCS, PATIENCE = Path(__file__).parents[2] / "docs", 20
SCALES = {"heat": 10, "obstacle": 10, "bracket": 3}  # the baselines' best, of those tried with control_scale.py
MODELS, BASELINES = ("auto", "eqp", "rom", "full"), ("slsqp", "ipopt")
HEADER = ["problem", "the default", "`eqp`", "`rom`", "`full`", "`slsqp`", "`ipopt`", "whitened `slsqp`", "pyadjoint"]


def race(case, scale, repeats):
    """A cost for each column. Ours are close to each other, and so are repeated."""
    from taped_model import TapedModel  # only now, or PETSc would read this script's arguments

    problem, options = build(case).problem, updated(case.resolve()[1], {"max_full_solves": 200})
    scaled = {"baseline.control_scale": scale}
    theirs = [*(Entrant(method, "full", scaled) for method in BASELINES), Entrant.parse("slsqp-whitened")]
    standings = compare(problem, [Entrant("sqp", model) for model in MODELS] * repeats + theirs, options, 1, True)
    costs = [standings.cost(name) for name in standings.runs]
    better = min(BASELINES, key=lambda method: standings.cost(f"{method}/full").full_solves)
    taped, limit = TapedModel(problem, updated(options, scaled)), PATIENCE * costs[0].seconds
    end = taped.run(better, lambda row: standings.meets(row) or row.seconds > limit)
    return [*costs, Cost(standings.meets(end), end.full_solves, *[end.seconds] * 3)]


def cells(costs):
    ratios = [f", {'>' * (not cost.reached)}{cost.seconds / costs[0].seconds:.2f}×" for cost in costs[1:]]
    brief = [replace(cost, fastest=cost.slowest) for cost in costs[1:]]
    return [str(costs[0]), *(f"{cost}{ratio}" for cost, ratio in zip(brief, ratios, strict=True))]


def headline(races):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(races))
    bars = {
        "fdrom": [costs[0] for costs in races.values()],
        "SLSQP or IPOPT, on fdrom's solver": [min(costs[4:6], key=lambda c: c.seconds) for costs in races.values()],
        "the same, with pyadjoint": [costs[-1] for costs in races.values()],
    }
    for number, (name, costs) in enumerate(bars.items()):
        ratios = [cost.seconds / ours.seconds for cost, ours in zip(costs, bars["fdrom"], strict=True)]
        drawn = axes.barh(places + 0.28 * (number - 1), ratios, 0.27, label=name, color=["C0", "0.7", "0.4"][number])
        labels = [f"{'over ' * (not cost.reached)}{cost.seconds:.3g} s" for cost in costs]
        axes.bar_label(drawn, labels, padding=3, fontsize="small")
    axes.set(yticks=places, yticklabels=list(races), xlabel="time to the optimum, over fdrom's", xmargin=0.14)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


given, races = arguments(__doc__, repeats=3), {}
for name, case in cases(given, airfoils("first", "second") | {plugin: (plugin, {}) for plugin in SCALES}).items():
    races[name] = race(case, SCALES.get(name, 1), given.repeats)
    print(name, *cells(races[name]), sep=" | ", flush=True)
text = table(HEADER, [[name, *cells(costs)] for name, costs in races.items()])
print(f"\n{text}")
if not (given.target or given.set or given.preset):
    page = (DOCS / "performance.md").read_text()
    (DOCS / "performance.md").write_text(re.sub(r"(?<=<!-- plugins.py -->\n\n)(\|.*\n)+", lambda _: f"{text}\n", page))
    headline(races).savefig(DOCS / "headline.png", dpi=100)
