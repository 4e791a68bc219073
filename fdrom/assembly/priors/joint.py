"""The priors of all controls together. Minus their logarithm is a term of the objective, and needs no mesh."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fdrom.assembly.controls.schedule import Schedule, Signal
from fdrom.assembly.priors.matern import matern_normal
from fdrom.assembly.priors.normal import InverseOfMatrix, Normal
from fdrom.assembly.priors.quadratic_form import form_normal
from fdrom.base import COMPILATION, Array
from fdrom.statement.priors import Gaussian, StatedField
from fdrom.statement.problem import Statement
from fdrom.statement.validate_priors import check_priors


class ControlPrior:
    """That of the controls `at`. This rank holds the unknowns with these `numbers`."""

    def __init__(self, group: Signal, present: Array, name: str) -> None:
        instant = group.instant
        self.at = group.at
        self.spread = instant.spread
        self.count = len(group.knots) * instant.count
        self.numbers = (instant.count * np.arange(len(group.knots))[:, None] + instant.numbers()).ravel()
        self._held: tuple[Array, Callable[[Array], Array]] | None = None
        prior = group.control.prior
        if isinstance(prior, Gaussian):
            self.normal = self._independent(group, prior)
        elif isinstance(prior, StatedField):
            with instant.forms.counters.doing("prior"):
                self.normal = matern_normal(prior)
        else:
            with instant.forms.counters.doing(COMPILATION):
                self.normal = form_normal(prior, instant, self.whole(present), f"the prior of {name!r}")
        self.covariance = self.normal.covariance

    def _independent(self, group: Signal, prior: Gaussian) -> Normal:
        size = group.control.size
        entries = (np.resize(own, size) for own in (*prior.numbers(), np.arange(size, dtype=float)))
        mean, deviations, places = (self.whole(group.own(own)) for own in entries)
        return Normal(mean, InverseOfMatrix(sparse.diags_array(deviations**-2, format="csr"), places[:, None]))

    def whole(self, own: Array) -> Array:
        """All unknowns from this rank's, or columns of them."""
        if not self.spread:
            return own
        whole = np.zeros((self.count, *own.shape[1:]))
        whole[self.numbers] = own
        return self.spread.total(whole)

    def change(self, x: Array) -> Array:
        return self.whole(x[self.at]) - self.normal.mean

    def precision_times(self, own: Array) -> Array:
        return self.covariance.precision_times(self.whole(own))[self.numbers]

    def solve(self, own: Array, free: Array) -> Array:
        """With the precision between the `free` unknowns, for columns. The others are held at zero."""
        is_free = self.whole(free.astype(float)) > 0
        right = self.whole(own)
        if is_free.all():
            return self.covariance.root(self.covariance.root_transposed(right))[self.numbers]
        solved = np.zeros(right.shape)
        if is_free.any():
            solved[is_free] = self._solver_for(is_free)(right[is_free])
        return solved[self.numbers]

    def _solver_for(self, is_free: Array) -> Callable[[Array], Array]:
        if self._held is None or not np.array_equal(self._held[0], is_free):
            matrix = self.covariance.precision[is_free][:, is_free].tocsc()
            self._held = (is_free, splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve)
        return self._held[1]


class Priors:
    """Without any, the term is zero. Vectors are like this rank's controls, and most may have columns."""

    def __init__(self, problem: Statement | None = None, controls: Schedule | None = None) -> None:
        self.parts: list[ControlPrior] = []
        if problem is None or controls is None:
            return
        check_priors(problem)
        for group, name in zip(controls.groups, problem.control_names, strict=True):
            if group.control.prior is not None:
                self.parts.append(ControlPrior(group, controls.present[group.at], name))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def value(self, x: Array) -> float:
        return sum(part.normal.least + part.covariance.squared_length(part.change(x)) / 2 for part in self.parts)

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(len(x))
        for part in self.parts:
            gradient[part.at] = part.covariance.precision_times(part.change(x))[part.numbers]
        return gradient

    def hessian_times(self, steps: Array) -> Array:
        products = np.zeros(steps.shape)
        for part in self.parts:
            products[part.at] = part.precision_times(steps[part.at])
        return products

    def added(self, outputs: Array, x: Array) -> Array:
        """The objective and the constraints, with the term."""
        return np.r_[outputs[0] + self.value(x), outputs[1:]]


class WhiteNoise:
    """The changes of all controls as a linear function of white noise. Each has a prior, and is whole on each rank.

    The noise is for the controls in this `order`, which is the same on any partition.
    """

    def __init__(self, priors: Priors) -> None:
        self._parts = priors.parts
        self.order = np.concatenate([part.at.start + part.covariance.order for part in self._parts])
        self.changes = partial(self._each, "root")
        self.gradients = partial(self._each, "root_transposed")

    @cached_property
    def variances(self) -> Array:
        return np.concatenate([part.covariance.variances for part in self._parts])

    def _each(self, operation: str, given: Array) -> Array:
        columns = given.reshape(len(given), -1)
        found = [getattr(part.covariance, operation)(columns[part.at]) for part in self._parts]
        return np.concatenate(found).reshape(given.shape)
