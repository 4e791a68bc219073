"""The paper's comparison of the full, Galerkin and hyperreduced models, on both of its problems."""

from common import Entrant, airfoils, arguments, cases, race, summary

given = arguments(__doc__)
for name, case in cases(given, airfoils("first", "second")).items():
    summary(name, race(case, [Entrant("auglag", model) for model in ("full", "rom", "eqp")], given.repeats))
