"""The default method against SLSQP and IPOPT, on every shipped plugin."""

from common import Entrant, airfoils, arguments, cases, race, show

given = arguments(__doc__, repeats=3)
# The baselines' best scale for the controls, of those tried with control_scale.py.
SCALES = {"heat": 10, "obstacle": 10, "bracket": 3}
for name, case in cases(given, airfoils("first", "second") | {plugin: (plugin, {}) for plugin in SCALES}).items():
    scaled = [Entrant(method, "full", {"baseline.control_scale": SCALES.get(name, 1)}) for method in ("slsqp", "ipopt")]
    entrants = [*(Entrant("sqp", model) for model in ("auto", "eqp", "full")), *scaled, Entrant.parse("slsqp-whitened")]
    standings = race(case.changed({"max_full_solves": 200}), entrants, given.repeats, until_reached=True)
    rows = [[run, standings.cost(run), standings.speedup("sqp/auto", run)] for run in standings.runs]
    show(name, ["run", "full solves and seconds to reach", "speedup of the default"], rows)
