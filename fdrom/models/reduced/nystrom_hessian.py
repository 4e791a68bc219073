"""The reduced model for a trajectory with many controls: the Hessian's large part through the states has low rank.

A sweep costs little more for many columns than for one, so a few sweeps find that part. The part that passes through no
state, such as a regularization, is assembled. BFGS updates from the later gradients mend what is left.

Each rank has its own controls' entries of every vector. Only the vectors' small Gram matrices are decomposed.
"""

from dataclasses import dataclass, replace

import numpy as np

from fdrom.assembly.controls.locations import random_signs
from fdrom.base import Array, ControlLayout
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF, TINY
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.models.reduced.control_hessian import DirectHessian
from fdrom.optimize.metric import DiagonalMetric
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.protocol import Accuracy, LocalModel
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.secant import bfgs_update


@dataclass(frozen=True)
class Nystrom:
    block: int = 50  # columns in a sweep, which costs little more than for one
    most_blocks: int = 8  # past these, the Hessian is too far from low rank
    spare: float = 0.2  # the search ends once the direct part outweighs the states' on this share of the vectors
    steps_for_a_block: int = 4  # a sweep for a block costs as much as so many steps; then the Hessian is renewed


NYSTROM = Nystrom()


@dataclass(frozen=True)
class LowRankHessian:
    """The matrix `direct` + diag(`rest`) + Σ sign · row rowᵀ."""

    direct: DirectHessian
    rest: Array
    rows: Array
    signs: Array
    spread: ControlLayout

    def times(self, step: Array) -> Array:
        low_rank = (self.signs * self.spread.dot(self.rows, step)) @ self.rows
        return self.direct.times(step[:, None])[:, 0] + self.rest * step + low_rank

    def updated(self, step: Array, change: Array) -> "LowRankHessian":
        """By BFGS, from the gradient's `change` over a step."""
        rows, signs = bfgs_update(step, self.times(step), change, self.spread)
        return replace(self, rows=np.vstack([self.rows, rows]), signs=np.r_[self.signs, signs])


@dataclass(frozen=True)
class _QuadraticAlone:
    """It gives no estimates, as each would take a sweep."""

    quadratic: Quadratic
    basis_size: int
    sampled_fraction = 1.0
    reduced = None

    def estimate(self, x: Array) -> None:
        return None


class NystromReducer:
    """Updates a `LowRankHessian` from centre to centre, and renews it once the steps have cost as much as it did."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self._steps_left = 0
        self._last: tuple[Quadratic, LowRankHessian] | None = None

    def expand(self, point: FullPoint, accuracy: Accuracy) -> LocalModel:
        if self._last is None or not self._steps_left:
            hessian, sweeps = gauss_newton_hessian(point, accuracy.multipliers, self.scaling)
            self._steps_left = NYSTROM.steps_for_a_block * sweeps
        else:
            last, hessian = self._last
            change = np.r_[1.0, accuracy.multipliers] @ (point.gradients - last.gradients)
            hessian = hessian.updated(point.x - last.x, change)
        metric = DiagonalMetric(self.scaling.metric)
        quadratic = Quadratic(point.x, point.values, point.gradients, ProductHessian(hessian.times), metric)
        self._last = (quadratic, hessian)
        self._steps_left -= 1
        return _QuadraticAlone(quadratic, len(hessian.rows))


def gauss_newton_hessian(point: FullPoint, multipliers: Array, scaling: Scaling) -> tuple[LowRankHessian, int]:
    """From a block Krylov space of whitened steps that starts with the gradient; and the number of sweeps it took."""
    system = point.system
    spread = system.controls.spread
    exact = ExactHessian(point, multipliers, scaling.step_scales, is_gauss_newton=True)
    direct = DirectHessian(point, exact.lagrangian.loads, scaling.step_scales)
    roots = np.sqrt(scaling.metric)[:, None]
    gradient = np.r_[1.0, multipliers] @ point.gradients / roots[:, 0]
    probes = random_signs(system.forms, system.problem.controls, spread, NYSTROM.block - 1)
    tried = np.zeros((len(gradient), 0))
    products = np.zeros((len(gradient), 0))
    new = _new_directions(np.column_stack([gradient, probes]), tried, spread)
    sweeps = 0
    while True:
        steps = new / roots
        found = np.nan_to_num((exact.sweep(steps, PRECISION.tangent).products - direct.times(steps)) / roots)
        sweeps += 1
        tried = np.hstack([tried, new])
        products = np.hstack([products, found])
        factor, eigenvalues = _nystrom(tried, products, spread)
        modes = factor / np.sqrt(eigenvalues) / roots
        direct_curvatures = spread.total(np.einsum("ij,ij->j", modes, direct.times(modes)))
        dominant = np.count_nonzero(eigenvalues > direct_curvatures)
        is_complete = dominant <= (1 - NYSTROM.spare) * tried.shape[1] or tried.shape[1] == system.controls.count
        if is_complete or sweeps == NYSTROM.most_blocks:
            break
        new = _new_directions(found, tried, spread)
        if not new.shape[1]:
            break
    # What is not found curves no more than the least that is. Too much is safer than too little.
    if not len(eigenvalues):
        rest = 1.0
    elif is_complete:
        rest = HALF_PRECISION * eigenvalues.max()
    else:
        rest = eigenvalues.min()
    rows = (roots * factor).T
    return LowRankHessian(direct, rest * scaling.metric, rows, np.ones(len(rows)), spread), sweeps


def _eigenpairs(matrix: Array, least: float, spread: ControlLayout) -> tuple[Array, Array]:
    """Those of a small matrix's symmetric part whose eigenvalue is above `least`."""
    # Ranks on unlike processors may disagree on the sign of a vector.
    eigenvalues, vectors = spread.from_first(tuple(np.linalg.eigh((matrix + matrix.T) / 2)))
    kept = eigenvalues > least
    return eigenvalues[kept], vectors[:, kept]


def _new_directions(columns: Array, known: Array, spread: ControlLayout) -> Array:
    """Orthonormal columns for what these add to the span of the `known` ones, which are orthonormal too."""
    columns = columns / np.maximum(spread.norm(columns.T), TINY)
    for _ in range(2):  # the second pass removes the first one's round-off
        columns = columns - known @ spread.dot(known.T, columns)
        squares, rotation = _eigenpairs(spread.dot(columns.T, columns), ROUND_OFF, spread)
        columns = columns @ (rotation / np.sqrt(squares))
    return columns


def _nystrom(tried: Array, products: Array, spread: ControlLayout) -> tuple[Array, Array]:
    """A positive matrix as F Fᵀ, from its products with orthonormal columns; and the eigenvalues of that.

    The columns of F are its eigenvectors, times the roots of their eigenvalues.
    """
    core = spread.dot(tried.T, products)
    least = HALF_PRECISION * np.linalg.norm(core, 2)  # the products are differences
    curvatures, rotation = _eigenpairs(core, least, spread)
    factor = products @ (rotation / np.sqrt(curvatures))
    eigenvalues, rotation = _eigenpairs(spread.dot(factor.T, factor), least, spread)
    return factor @ rotation, eigenvalues
