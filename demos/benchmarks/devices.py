"""What each device of the reduced models gains: the default method, and the same with one device switched off."""

import statistics
from contextlib import nullcontext
from unittest.mock import patch

from common import airfoils, arguments, build, cases, show

import fdrom
from fdrom.models.reduced.sampled_hessian import Defect, Probes

given = arguments(__doc__, repeats=2)
WITHOUT = {
    "default": (nullcontext, {}),
    "no Defect": (lambda: patch.object(Defect, "added_to", lambda _, sampled, steps: sampled), {}),
    "no Probes": (lambda: patch.object(Probes, "probe", lambda *_: False), {}),
    "no ReducedIterate": (nullcontext, {"reduction": {"steps": 0}}),
    "no reduced model": (nullcontext, {"model": "full"}),
}
FIELD = {"heat, a whole field": ("heat", {"zones": 0})}


def cost(results: list[fdrom.Result]) -> str:
    seconds = statistics.median(result.seconds for result in results)
    return f"{'' if results[0].converged else '> '}{results[0].counts.full_solves} in {seconds:.1f} s"


rows = []
own = airfoils("first", "second") | {name: (name, {}) for name in ("heat", "obstacle", "bracket")} | FIELD
for name, case in cases(given, own).items():
    problem = build(case).problem
    # With a whole field, the one device is the low-rank Hessian.
    runs = {way: [] for way in WITHOUT if name not in FIELD or way in ("default", "no reduced model")}
    for way in [*runs] * given.repeats:
        switch, changes = WITHOUT[way]
        with switch(), problem.restoring():
            runs[way].append(fdrom.minimize(problem, **{"model": "eqp", "max_full_solves": 40} | changes))
    rows.append([name, *(cost(runs[way]) if way in runs else "" for way in WITHOUT)])
show("Full solves and seconds to converge", ["problem", *WITHOUT], rows)
