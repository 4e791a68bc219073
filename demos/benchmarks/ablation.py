"""What the metric, the optimizer, the basis and the hyperreduction each add. Each row adds one to the row above."""

from common import Entrant, airfoils, arguments, cases, race, summary

given = arguments(__doc__)
entrants = [
    Entrant("auglag", "full", {"trust_region.norm": "controls", "max_full_solves": 40}, " in a box"),
    Entrant("auglag", "full", label=" + state metric"),
    Entrant("sqp", "full"),
    Entrant("sqp", "rom"),
    Entrant("sqp", "eqp"),
]
for name, case in cases(given, airfoils("first", "second")).items():
    summary(name, race(case, entrants, given.repeats))
