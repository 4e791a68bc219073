"""A field that varies in time, under names that Matplotlib would read as broken formulas."""

from timed_cases import field_with_knots_on_discontinuous_cells

problem = field_with_knots_on_discontinuous_cells()
problem.controls[0].name = r"$\nothing$"
problem.constraint_names[0] = r"$a^^b$ <b>"
