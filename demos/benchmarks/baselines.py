"""The default method against SLSQP and IPOPT, on every shipped plugin."""

from common import Entrant, airfoils, arguments, cases, race, show

given = arguments(__doc__, repeats=3)
entrants = [Entrant.parse(name) for name in ("sqp/eqp", "sqp/full", "slsqp", "ipopt", "slsqp-whitened")]
for name, case in cases(
    given, airfoils("first", "second") | {p: (p, {}) for p in ("heat", "obstacle", "bracket")}
).items():
    standings = race(case, entrants, given.repeats, until_reached=True)
    rows = [[run, standings.cost(run), standings.speedup("sqp/eqp", run)] for run in standings.runs]
    show(name, ["run", "full solves and seconds to reach", "speedup of sqp/eqp"], rows)
