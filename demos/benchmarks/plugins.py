"""The default on every plugin, beside each model, SLSQP and IPOPT on fdrom's solver, and pyadjoint.

Without `--target` or `--set`, it writes its table into docs/performance.md, and draws docs/headline.png.
pyadjoint runs whichever optimizer took fewer solves on fdrom's solver, and is given up at `PATIENCE` times our time.
A plugin with time steps is raced once, as in in_time.py, and a layout as in fields.py.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Candidate, airfoils, arguments, build, cases, compare, table
from matplotlib.figure import Figure

from fdrom.base.options import BASELINES, MODELS
from fdrom.base.settings import updated
from fdrom.runs.comparison_table import Cost

DOCS, PATIENCE = Path(__file__).parents[2] / "docs", 20
PLUGINS = ("heat", "obstacle", "bracket", "topology", "oven", "wake")
SCALES = {"heat": 10, "obstacle": 10, "bracket": 3}  # the baselines' best, of those tried with control_scale.py
FEW_PAIRS = (5, 10)  # for IPOPT on a field, where its own steps take most of the time with more. The better one counts
COLUMNS = {"auto": "the default"} | {name: f"`{name}`" for name in (*MODELS[1:], *BASELINES)}
COLUMNS |= {"slsqp-whitened": "whitened `slsqp`", "pyadjoint": "pyadjoint"}


def race(case, scale, repeats):
    """A cost for each column that applies. The peers are loaded only now, or PETSc would read our arguments."""
    problem = build(case).problem
    if problem.time is not None:
        return in_time_steps(case.name, problem)
    if problem.controls[0].is_field:
        return of_a_field(problem, repeats)
    return of_few_controls(problem, updated(case.resolve()[1], {"max_full_solves": 200}), scale, repeats)


def of_few_controls(problem, options, scale, repeats):
    """Our models are close to each other, and so are repeated."""
    from taped_model import TapedModel

    scaled = {"baseline.control_scale": scale}
    theirs = [*(Candidate(method, "full", scaled) for method in BASELINES), Candidate.parse("slsqp-whitened")]
    comparison = compare(problem, [Candidate("sqp", model) for model in MODELS] * repeats + theirs, options, 1, True)
    costs = dict(zip(COLUMNS, map(comparison.cost, comparison.runs), strict=False))
    better = min(BASELINES, key=lambda method: costs[method].full_solves)
    taped, limit = TapedModel(problem, updated(options, scaled)), PATIENCE * costs["auto"].seconds
    end = taped.run(better, lambda row: comparison.meets(row) or row.seconds > limit)
    return costs | {"pyadjoint": Cost(comparison.meets(end), end.full_solves, *[end.seconds] * 3)}


def in_time_steps(name, problem):
    """The default is `eqp` from the start."""
    import in_time

    ends = in_time.race(name, problem, ["rom", "full", "IPOPT", "pyadjoint"], patience=PATIENCE)
    costs = {label.lower(): Cost(reached, end.solves, *[end.seconds] * 3) for label, (end, reached) in ends.items()}
    return {"auto": costs.pop("eqp")} | costs


def of_a_field(problem, repeats):
    import fields

    runs = {model: [] for model in MODELS}
    fields.ours(problem)  # compiles
    for model in MODELS * repeats:
        runs[model].append(fields.ours(problem, model=model))
    optimum = fields.best(*(rows for own in runs.values() for rows in own))
    limit = PATIENCE * fields.cost(runs["auto"][0], problem, optimum)[0]

    def has_ended(row):
        return row.seconds > limit or (row.objective <= optimum and row.violation <= 1e-6)

    others = {
        "ipopt": [fields.ours(problem, method="ipopt", baseline={"pairs": n}, callback=has_ended) for n in FEW_PAIRS],
        "pyadjoint": fields.theirs(problem, runs["auto"], limit),
    }
    optimum = min(optimum, fields.best(*others["ipopt"], *others["pyadjoint"]))

    def costs(own):
        """In order, and those that fell short last."""
        ends = sorted((*fields.cost(rows, problem, optimum), rows[-1][0], rows[-1][3]) for rows in own)
        return [Cost(True, n, s, s, s) if n else Cost(False, spent, *[last] * 3) for s, n, last, spent in ends]

    medians = {model: costs(own) for model, own in runs.items()}
    medians = {m: replace(c[repeats // 2], fastest=c[0].seconds, slowest=c[-1].seconds) for m, c in medians.items()}
    return medians | {name: costs(own)[0] for name, own in others.items()}


def cells(costs):
    def cell(cost):
        ratio = cost.seconds / costs["auto"].seconds
        return f"{replace(cost, fastest=cost.slowest)}, {'>' * (not cost.reached)}{ratio:.2f}×"

    return [str(costs["auto"]), *(cell(costs[name]) if name in costs else "" for name in list(COLUMNS)[1:])]


def headline(races):
    figure = Figure(figsize=(8, 0.9 + 0.54 * len(races)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(races))
    bars = {
        "fdrom": [costs["auto"] for costs in races.values()],
        "SLSQP or IPOPT, on fdrom's solver": [
            min((costs[name] for name in BASELINES if name in costs), key=lambda cost: cost.seconds)
            for costs in races.values()
        ],
        "the same, with pyadjoint": [costs["pyadjoint"] for costs in races.values()],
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
for name, case in cases(given, airfoils("first", "second") | {plugin: (plugin, {}) for plugin in PLUGINS}).items():
    races[name] = race(case, SCALES.get(name, 1), given.repeats)
    print(name, *cells(races[name]), sep=" | ", flush=True)
text = table(["problem", *COLUMNS.values()], [[name, *cells(costs)] for name, costs in races.items()])
print(f"\n{text}")
if not (given.target or given.set or given.preset):
    page = (DOCS / "performance.md").read_text()
    (DOCS / "performance.md").write_text(re.sub(r"(?<=<!-- plugins.py -->\n\n)(\|.*\n)+", lambda _: f"{text}\n", page))
    headline(races).savefig(DOCS / "headline.png", dpi=100)
