"""The part of a trajectory's Hessian that passes through no state, such as that of a regularization."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fdrom.assembly.controls.schedule import Signal
from fdrom.base import Array
from fdrom.models.full.point import FullPoint


class _Pair(NamedTuple):
    """Two readings of one control, now or some steps ago. `overlaps` are the sums over time of their knots' shares."""

    source: Signal
    target: Signal
    overlaps: sparse.csr_array


class DirectHessian:
    """The summands' second derivatives by each control, as they are in the last step; and the priors'.

    `loads` are the factors on the summands, as (step, summand).
    """

    def __init__(self, point: FullPoint, loads: Array, step_scales: Array) -> None:
        system = point.system
        readers = system.controls.readers
        hats = {signal: signal.hats()[1:] for signal in readers}
        self._priors = system.priors
        self._scale = point.scales[0]
        self._instant_size = system.step.controls.size
        self._summands: list[tuple[Callable[[Array], Array], list[_Pair]]] = []
        for unit, factors in zip(np.eye(loads.shape[1]), loads.T, strict=True):
            read = [signal for signal in readers if factors.any() and system.patch.reads(unit, signal.terminal)]
            pairs = [
                _Pair(source, target, hats[target].T @ hats[source].multiply(factors[:, None]))
                for source, target in itertools.product(read, read)
                if source.control is target.control
            ]
            if pairs:
                product = system.step.direct_hessian(point.last.values, unit, system.controls.at(1, step_scales))
                self._summands.append((product, pairs))

    def times(self, columns: Array) -> Array:
        """Each knot of each pair is a step of one instant's controls. They share a product, and so its messages."""
        width = columns.shape[1]
        products = self._priors.hessian_times(columns) / self._scale
        for product, pairs in self._summands:
            ends = np.cumsum([0, *(len(pair.source.knots) for pair in pairs)])
            places = list(itertools.starmap(slice, itertools.pairwise(ends)))
            steps = np.zeros((self._instant_size, ends[-1], width))
            for (source, _, overlaps), place in zip(pairs, places, strict=True):
                by_knot = source.by_knot(columns)
                summed = (overlaps @ by_knot.reshape(len(by_knot), -1)).reshape(by_knot.shape)
                steps[source.instant.at, place] = summed.swapaxes(0, 1)
            images = product(steps.reshape(len(steps), ends[-1] * width)).reshape(steps.shape)
            for (_, target, _), place in zip(pairs, places, strict=True):
                target.by_knot(products)[...] += images[target.instant.at, place].swapaxes(0, 1)
        return products
