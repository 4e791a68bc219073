"""Linear solves with the Jacobian of all equations, which is block triangular and is never formed."""

import math
from functools import cache, partial

import numpy as np

from fdrom.assembly.patch import Values
from fdrom.base import Array, side_by_side, split
from fdrom.pde.equation_solver import EquationSolver
from fdrom.statement.problem import Statement
from fdrom.statement.validate import naming

WIDEST_BATCH = 32  # columns; more gain nothing, and leave the cache


class BlockSolver:
    """Without `values`, the blocks stay as they were last assembled."""

    def __init__(self, problem: Statement, stages: list[EquationSolver]) -> None:
        self.problem = problem
        self.stages = stages
        self.lengths = [stage.layout.owned for stage in stages]
        self._batches = cache(partial(_batches, stages))

    def solve(
        self,
        values: Values | None,
        right: Array,
        tolerance: float,
        guess: Array | None,
        transpose: bool,
        is_rough: bool = False,
    ) -> Array:
        """Solves stage by stage, in reverse for the transpose. A state that no control reaches needs neither."""
        whole = np.zeros_like(right)
        rests = split(right, self.lengths)
        solutions = split(whole, self.lengths)
        guesses = None if guess is None else split(guess, self.lengths)
        width = math.prod(right.shape[1:])
        batches = self._batches(width)
        for batch in reversed(batches) if transpose else batches:
            numbers = [stage.equation.number for stage in batch]
            jacobian = batch[0].solver.jacobian
            with naming(batch[0].equation.stated, self.problem):
                if values is not None:
                    jacobian.update(values)
                start = None if guesses is None else side_by_side([guesses[number] for number in numbers])
                loads = side_by_side([rests[number] for number in numbers])
                space = batch[0].solver.space
                if is_rough and space:
                    solved = space.solve(loads, transpose, start)
                else:
                    solved = jacobian.solve(loads, tolerance, transpose, start)
            by_stage = solved.reshape(len(solved), len(batch), width)
            for place, number in enumerate(numbers):
                solutions[number][...] = by_stage[:, place].reshape(rests[number].shape)
                for other, product in self.off_diagonal(values, number, solutions[number], transpose).items():
                    rests[other] = rests[other] - product
        return whole

    def off_diagonal(self, values: Values | None, number: int, columns: Array, transpose: bool) -> dict[int, Array]:
        """The other blocks' products with columns that are zero in all states but one, by their number."""
        if transpose:
            couplings = self.stages[number].couplings
        else:
            couplings = {n: stage.couplings[number] for n, stage in enumerate(self.stages) if number in stage.couplings}
        return {other: coupling.apply(values, columns, transpose) for other, coupling in couplings.items()}


def _batches(stages: list[EquationSolver], width: int) -> list[list[EquationSolver]]:
    """Runs of stages with one matrix, of which none reads another. One pass over its factors serves them all."""
    batches: list[list[EquationSolver]] = []
    for stage in (stage for stage in stages if stage.is_controlled):
        last = batches[-1] if batches else []
        are_alike = all(s.solver is stage.solver and s.equation.number not in stage.couplings for s in last)
        if last and are_alike and (len(last) + 1) * width <= WIDEST_BATCH:
            last.append(stage)
        else:
            batches.append([stage])
    return batches
