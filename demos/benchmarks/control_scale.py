"""The baselines' one scale for the controls: fdrom's choice, and three times smaller and larger."""

from common import Candidate, airfoils, arguments, cases, race, summary

given = arguments(__doc__)
candidates = [
    Candidate(method, "full", {"baseline.control_scale": scale, "max_full_solves": 200}, f" ×{scale}")
    for method in ("slsqp", "ipopt")
    for scale in (0.3, 1, 3, 10)
]
for name, case in cases(given, airfoils("first")).items():
    summary(name, race(case, candidates, given.repeats, until_reached=True))
