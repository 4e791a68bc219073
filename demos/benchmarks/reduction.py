"""`eqp` against the same method on `full`, where linear solves are dear or controls are many."""

from common import Candidate, arguments, cases, race, summary

given = arguments(__doc__, repeats=3)
own = {
    "bracket, multigrid, 24 controls": ("bracket", {}),
    "bracket, multigrid, 40 controls": ("bracket", {"stations": 20}),
    "heat, 6,561 controls": ("heat", {"zones": 0}),
}
for name, case in cases(given, own).items():
    summary(name, race(case, [Candidate(None, "full"), Candidate(None, "eqp")], given.repeats))
