"""What the metric, the optimizer, the basis and the hyperreduction each add. Each row adds one to the row above."""

from common import Candidate, airfoils, arguments, cases, race, summary

given = arguments(__doc__)
candidates = [
    Candidate("auglag", "full", {"trust_region.norm": "controls", "max_full_solves": 40}, " in a box"),
    Candidate("auglag", "full", label=" + state metric"),
    Candidate("sqp", "full"),
    Candidate("sqp", "rom"),
    Candidate("sqp", "eqp"),
]
for name, case in cases(given, airfoils("first", "second")).items():
    summary(name, race(case, candidates, given.repeats))
