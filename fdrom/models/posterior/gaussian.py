"""Laplace's Gaussian: the prior, with the low-rank update that the data's Hessian at one point gives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fdrom.assembly.priors.joint import Priors, WhiteNoise
from fdrom.base import Array
from fdrom.base.rounding import ROUND_OFF
from fdrom.models.posterior.spectrum import Spectrum


class Departures(NamedTuple):
    """Rows of changes of the controls from the centre, each with the linear functions of it that its density needs.

    `informed` are the coordinates in the spectrum's basis. A linear mixture of departures is one too.
    """

    changes: Array
    informed: Array
    along_the_prior: Array

    def mixed(self, own: Array, other: "Departures", others: Array) -> "Departures":
        """With a factor for each row of both."""
        return Departures(*(own[:, None] * a + others[:, None] * b for a, b in zip(self, other, strict=True)))

    def rows(self, chosen: Array | slice) -> "Departures":
        return Departures(*(own[chosen] for own in self))

    def replaced(self, is_chosen: Array, other: "Departures") -> "Departures":
        return Departures(*(np.where(is_chosen[:, None], b, a) for a, b in zip(self, other, strict=True)))


class LowRankGaussian:
    """About the controls `centre`. Unless it `is_convex`, its curvatures are the sizes of the true ones."""

    def __init__(self, centre: Array, priors: Priors, spectrum: Spectrum) -> None:
        self.centre = centre
        self.priors = priors
        self.noise = WhiteNoise(priors)
        self.spectrum = spectrum
        self._basis = spectrum.basis
        self._prior_gradient = self.noise.gradients(priors.gradient(centre))
        eigenvalues, vectors = np.linalg.eigh(spectrum.matrix)
        self.eigenvalues = eigenvalues[::-1]
        identity = np.eye(len(eigenvalues))
        # Unlike eigenvectors, Cholesky's factor loses nothing where one prior is far wider than the others.
        try:
            self._factor = linalg.cholesky(identity + spectrum.matrix)
            self.is_convex = True
        except np.linalg.LinAlgError:
            self._factor = np.linalg.qr(np.sqrt(np.abs(1 + eigenvalues) + ROUND_OFF)[:, None] * vectors.T, mode="r")
            self.is_convex = False
        self._shrinking = linalg.solve_triangular(self._factor, identity)

    @property
    def informed_count(self) -> float:
        """How many numbers the data fix."""
        positive = np.maximum(self.eigenvalues, 0.0)
        return float(np.sum(positive / (1 + positive)))

    @cached_property
    def deviations(self) -> Array:
        """Of each control."""
        changes = self.noise.changes(self._basis)
        prior = self.noise.variances
        rest = prior - np.einsum("ij,ij->i", changes, changes)
        changes = changes @ self._shrinking
        return np.sqrt(np.where(rest > ROUND_OFF * prior, rest, 0.0) + np.einsum("ij,ij->i", changes, changes))

    def deviation_along(self, gradient: Array) -> float:
        """That of a linear function of the controls."""
        whitened = self.noise.gradients(gradient)
        informed = whitened @ self._basis
        rest = whitened - self._basis @ informed
        return float(np.hypot(np.linalg.norm(rest), np.linalg.norm(informed @ self._shrinking)))

    def precision_times(self, change: Array) -> Array:
        informed = self.departures(change[None]).informed[0]
        of_the_data = self.noise.changes(self._basis @ (self.spectrum.matrix @ informed))
        return self.priors.hessian_times(change + of_the_data)

    def drawn(self, noise: Array) -> Departures:
        """From rows of white noise."""
        own = noise @ self._basis
        informed = own @ self._shrinking.T
        whitened = noise + (informed - own) @ self._basis.T
        changes = np.ascontiguousarray(self.noise.changes(whitened.T).T)
        return Departures(changes, informed, whitened @ self._prior_gradient[:, None])

    def excess_gradients(self, departures: Departures, gradients: Array) -> Array:
        """By the noise of `drawn`, those of the true misfits less its own. The true `gradients` are by the controls."""
        whitened = self.noise.gradients(gradients.T).T + self._prior_gradient
        own = whitened @ self._basis
        informed = (own - departures.informed @ self.spectrum.matrix) @ self._shrinking
        return whitened + (informed - own) @ self._basis.T

    def departures(self, changes: Array) -> Departures:
        whitened = self.noise.gradients(self.priors.hessian_times(changes.T)).T
        return Departures(changes, whitened @ self._basis, whitened @ self._prior_gradient[:, None])

    def misfits(self, departures: Departures) -> Array:
        """The changes in minus the log-likelihood with which this Gaussian would be the posterior."""
        informed = departures.informed
        curved = np.einsum("ij,ij->i", informed @ self.spectrum.matrix, informed) / 2
        return curved - departures.along_the_prior[:, 0]
