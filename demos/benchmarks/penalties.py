"""The paper's nine pairs of first penalty τ₀ and growth a."""

import itertools

from common import Candidate, airfoils, arguments, cases, race, summary

given = arguments(__doc__, preset="paper")
candidates = [
    Candidate("auglag", "eqp", {"auglag": {"penalty": penalty, "growth": growth}}, f" τ₀={penalty} a={growth}")
    for penalty, growth in itertools.product((10, 25, 50), (10, 50, 100))
]
for name, case in cases(given, airfoils("first")).items():
    summary(name, race(case, candidates, given.repeats))
