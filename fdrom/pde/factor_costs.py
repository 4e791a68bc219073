"""What LU factors cost with MUMPS and with PETSc's own solver, from the entries in them.

The unit is one back-substitution by MUMPS. No clock is read, as these costs decide which steps a run takes.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Prices(NamedTuple):
    """Of one solver, on one pattern of entries."""

    factorization: float
    first_column: float
    further_column: float

    def substitution(self, columns: int) -> float:
        return self.first_column + (columns - 1) * self.further_column


@dataclass(frozen=True)
class FactorCosts:
    """Fitted to matrices of 700 to 160,000 unknowns in two and three dimensions. *Fill* is a factor's entries a row."""

    overhead: float = 4.0  # back-substitutions that any factorization costs, beyond its operations
    operations_per_entry: float = 20.0  # MUMPS does them ten times as fast as a substitution's two for each entry
    columns_for_one: int = 8  # MUMPS substitutes so many further columns in the time of the first
    even_fill: float = 350.0  # both substitute equally fast here, and PETSc's time is in proportion to the fill
    unpivoted_price: float = 0.35  # PETSc's factorization takes so many of its own substitutions, times the fill
    quick: int = 10_000  # with fewer unknowns, PETSc's solves take less time than Python does

    def pivoted(self, operations_per_entry: float) -> Prices:
        return Prices(self.overhead + operations_per_entry / self.operations_per_entry, 1.0, 1 / self.columns_for_one)

    def unpivoted(self, fill: float) -> Prices:
        column = fill / self.even_fill
        return Prices(column * (self.overhead + self.unpivoted_price * fill), column, column)


LU = FactorCosts()
