"""The states of all equations as one owned array, in the order of solving."""

from fdrom.assembly.lowering.equations import Lowering
from fdrom.assembly.terms import CompiledEquation
from fdrom.base import Array, split, stacked
from fdrom.statement.spaces import Terminal


class States:
    def __init__(self, equations: list[CompiledEquation], lowering: Lowering) -> None:
        self.equations = equations
        self.lowering = lowering
        self.handovers = lowering.handovers
        self.lengths = [equation.layout.owned for equation in equations]
        self.owned = sum(self.lengths)
        self.is_fixed = stacked([equation.dirichlet.is_fixed for equation in equations])

    def pairs(self, owned: Array) -> list[tuple[CompiledEquation, Array]]:
        """Each equation with a view of its rows."""
        return list(zip(self.equations, split(owned, self.lengths), strict=True))

    def ghosted(self, owned: Array) -> dict[Terminal, Array]:
        return {equation.state: equation.layout.expand(rows) for equation, rows in self.pairs(owned)}

    def collect(self, ghosted: dict[Terminal, Array]) -> Array:
        return stacked([equation.layout.collect(ghosted[equation.state]) for equation in self.equations])

    def read(self) -> Array:
        """From the user's functions."""
        rows = {equation.state: (equation, equation.layout.read(equation.state)) for equation in self.equations}
        for state, field, data, held in self.handovers:
            equation, values = rows[state]
            whole = values[equation.layout.slices[field]]
            boundary = rows[data][1]
            boundary[:] = whole * held.ravel()
            whole -= boundary
        return stacked([values for _, values in rows.values()])

    def write(self, owned: Array) -> None:
        """Into the user's functions."""
        for equation, rows in self.pairs(owned):
            equation.layout.write(equation.state, rows)
        self.lowering.make_whole({equation.state for equation in self.equations})
