"""The reduced model for a trajectory with many controls: the Hessian's large part through the states has low rank.

A sweep costs little more for many columns than for one, so a few sweeps find that part. The part that passes through no
state, such as a regularization, is assembled. BFGS updates from the later gradients mend what is left.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdrom.base import Array
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.hessian import ExactHessian
from fdrom.models.full.point import FullPoint
from fdrom.models.full.scaling import Scaling
from fdrom.optimize.metric import DiagonalMetric
from fdrom.optimize.product_hessian import ProductHessian
from fdrom.optimize.protocol import Accuracy, LocalModel
from fdrom.optimize.quadratic import Quadratic
from fdrom.optimize.secant import bfgs_update


@dataclass(frozen=True)
class Nystrom:
    block: int = 50  # columns in a sweep, which costs little more than for one
    most_blocks: int = 8  # past these, the Hessian is too far from low rank
    no_curvature: float = 1e-7  # of the largest eigenvalue: the error of the differences
    spare: float = 0.2  # the search ends once the direct part outweighs the states' on this share of the vectors
    steps_for_a_block: int = 4  # a sweep for a block costs as much as so many steps; then the Hessian is renewed


NYSTROM = Nystrom()
Product = Callable[[Array], Array]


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
    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self.steps_left = 0
        self._last: tuple[Array, Array] | None = None

    def expand(self, point: FullPoint, accuracy: Accuracy) -> LocalModel:
        multipliers = accuracy.multipliers
        if self._last is None or not self.steps_left:
            self._renew(point, multipliers)
        elif (step := point.x - self._last[0]).any():
            self._update(step, np.r_[1.0, multipliers] @ (point.gradients - self._last[1]))
        self._last = (point.x, point.gradients)
        self.steps_left = self.steps_left - 1
        hessian = ProductHessian(self._hessian())
        metric = DiagonalMetric(self.scaling.metric)
        return _QuadraticAlone(Quadratic(point.x, point.values, point.gradients, hessian, metric), len(self._signs))

    def _hessian(self) -> Product:
        direct = self._direct
        rest = self._rest
        rows = self._rows
        signs = self._signs
        return lambda step: direct(step[:, None])[:, 0] + rest * step + (signs * (rows @ step)) @ rows

    def _renew(self, point: FullPoint, multipliers: Array) -> None:
        """The Gauss-Newton Hessian, on a block Krylov space that starts with the gradient."""
        exact = ExactHessian(point, multipliers, self.scaling.step_scales, is_gauss_newton=True)
        roots = np.sqrt(self.scaling.metric)[:, None]
        self._direct = direct = _direct_hessian(point, exact.lagrangian.loads, self.scaling.step_scales)
        gradient = np.r_[1.0, multipliers] @ point.gradients / roots[:, 0]
        new = np.column_stack([gradient, np.random.default_rng(0).standard_normal((len(gradient), NYSTROM.block - 1))])
        tried = new[:, :0]
        products = new[:, :0]
        blocks = 0
        is_complete = False
        while not is_complete and blocks < NYSTROM.most_blocks:
            new = np.linalg.qr(np.hstack([tried, new]))[0][:, tried.shape[1] :]
            found = np.nan_to_num((exact.sweep(new / roots, PRECISION.tangent).products - direct(new / roots)) / roots)
            tried = np.hstack([tried, new])
            products = np.hstack([products, found])
            new = found
            blocks = blocks + 1
            vectors, sizes = _nystrom(tried, products)
            direct_sizes = np.einsum("ij,ij->j", vectors / roots, direct(vectors / roots))
            is_complete = (sizes > direct_sizes).sum() <= (1 - NYSTROM.spare) * tried.shape[1] or tried.shape[1] == len(
                gradient
            )
        self._rows = (roots * vectors * np.sqrt(sizes)).T
        self._signs = np.ones(len(sizes))
        # What is not found curves no more than the least that is. Too much is safer than too little.
        rest = 1.0 if not len(sizes) else NYSTROM.no_curvature * sizes[0] if is_complete else sizes[-1]
        self._rest = rest * self.scaling.metric
        self.steps_left = NYSTROM.steps_for_a_block * blocks

    def _update(self, step: Array, change: Array) -> None:
        rows, signs = bfgs_update(step, self._hessian()(step), change)
        self._rows = np.vstack([self._rows, rows])
        self._signs = np.r_[self._signs, signs]


def _nystrom(tried: Array, products: Array) -> tuple[Array, Array]:
    """The leading eigenvectors and eigenvalues of a positive matrix, from its products with orthonormal columns."""
    core, turn = np.linalg.eigh((tried.T @ products + products.T @ tried) / 2)
    kept = core > NYSTROM.no_curvature * np.abs(core).max()
    vectors, roots, _ = np.linalg.svd(products @ turn[:, kept] / np.sqrt(core[kept]), full_matrices=False)
    return vectors, roots**2


def _direct_hessian(point: FullPoint, loads: Array, step_scales: Array) -> Product:
    """The summands' second derivatives by each control, as they are in the last step. It multiplies columns."""
    system = point.system
    values = point.solve.instant(point.system.count).values
    readers = system.controls.readers
    parts = []
    hats = {group: group.hats()[1:] for group in readers}
    for unit, own in zip(np.eye(loads.shape[1]), loads.T, strict=True):
        product = system.step.direct_hessian(values, unit, system.controls.at(1, step_scales))
        read = [group for group in readers if own.any() and system.patch.reads(unit, group.terminal)]
        for source, target in itertools.product(read, read):
            if source.control is target.control:
                parts.append((product, source, target, hats[target].T @ hats[source].multiply(own[:, None])))

    def times(columns: Array) -> Array:
        products = np.zeros(columns.shape)
        for product, source, target, overlaps in parts:
            by_knot = source.by_knot(columns)
            mixed = (overlaps @ by_knot.reshape(len(by_knot), -1)).reshape(by_knot.shape).swapaxes(0, 1)
            instant = np.zeros((system.step.controls.size, mixed[0].size))
            instant[source.instant.at] = mixed.reshape(len(mixed), -1)
            target.by_knot(products)[...] += product(instant)[target.instant.at].reshape(mixed.shape).swapaxes(0, 1)
        return products

    return times
