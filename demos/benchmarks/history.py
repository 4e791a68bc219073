"""The paper's history tables: the end of each major iteration, with the basis size and the cells in use."""

import itertools

from common import Candidate, airfoils, arguments, cases, race, show, summary

given = arguments(__doc__, preset="paper")
for name, case in cases(given, airfoils("first", "second")).items():
    comparison, rows = race(case, [Candidate("auglag")], 1), []
    for major, group in itertools.groupby(comparison.typical("auglag/eqp").history[1:], lambda row: row.major):
        steps = list(group)
        end, most = steps[-1], max(row.sampled_fraction for row in steps)
        measures = (end.objective, comparison.distance(end.objective), end.violation, end.optimality)
        rows.append([major, len(steps), *(f"{value:.2e}" for value in measures), end.basis_size, f"{most:.1%}"])
    show(name, ["major", "steps", "j", "S", "violation", "optimality", "basis", "cells"], rows)
    summary(name, comparison)
