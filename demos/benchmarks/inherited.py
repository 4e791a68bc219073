"""The paper's study of snapshots inherited from one major iteration to the next."""

from common import Candidate, airfoils, arguments, cases, race, summary

given = arguments(__doc__, preset="paper")
candidates = [
    Candidate("auglag", "eqp", {"auglag.inherit": count, "reduction.pod_modes": 20}, f" inherit={count}")
    for count in (0, 5, 15, 20)
]
for name, case in cases(given, airfoils("first")).items():
    summary(name, race(case, candidates, given.repeats))
