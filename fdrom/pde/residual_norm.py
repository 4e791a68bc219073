"""Residuals of linear solves, measured with a weight on each row so that units do not matter."""

import numpy as np
from firedrake.petsc import PETSc

from fdrom.base import Array, Comm, destroy, norm
from fdrom.base.rounding import ROUND_OFF
from fdrom.pde.inverse import LINEAR, Inverse
from fdrom.pde.petsc_glue import Shell


class ResidualNorm:
    """Judges the residuals of `columns` in each of several weighted norms."""

    def __init__(self, comm: Comm, columns: Array, weightings: list[Array]) -> None:
        self.comm = comm
        self.weightings = weightings
        self._sizes = [norm(comm, weights[:, None] * columns) for weights in weightings]

    def errors(self, rest: Array, chosen: Array) -> Array:
        """A row for each norm: the relative size of the residuals of the chosen columns."""
        pairs = zip(self.weightings, self._sizes, strict=True)
        return np.array([norm(self.comm, weights[:, None] * rest) / sizes[chosen] for weights, sizes in pairs])

    def strictest(self, column: int | np.integer) -> Array:
        """Weights whose norm is no smaller than any of a column's relative errors."""
        return np.max([w / sizes[column] for w, sizes in zip(self.weightings, self._sizes, strict=True)], axis=0)


def solve_weighted(inverse: Inverse, right: Array, weights: Array, tolerance: float, transpose: bool) -> Array:
    """Flexible GMRES on the weighted residual, to an absolute tolerance, preconditioned by rough solves.

    A Krylov method that minimizes the plain residual cannot see an equation that is smaller than another's round-off.
    """
    layout = inverse.layout
    matrix = inverse.matrix

    class Operator:
        def mult(self, _: PETSc.Mat, vector: PETSc.Vec, output: PETSc.Vec) -> None:
            output.array[:] = weights * matrix.apply(vector.array_r, transpose)

    def roughly(weighted: Array) -> Array:
        solution = inverse.apply((weighted / weights)[:, None], transpose, np.array([LINEAR.contraction]))
        return 0 * weighted if solution is None else solution[:, 0]

    operator = PETSc.Mat().createPython(matrix.mat.getSizes(), Operator(), comm=layout.comm)
    ksp = PETSc.KSP().create(layout.comm)
    shell = Shell(roughly)
    solution = np.zeros(len(right))
    vectors = layout.vector(weights * right), layout.vector(solution)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(LINEAR.restart)
    ksp.setTolerances(rtol=ROUND_OFF, atol=tolerance, max_it=LINEAR.restart)
    shell.precondition(ksp)
    with shell.raising():
        ksp.solve(*vectors)
    destroy(ksp, operator, *vectors)
    return solution
