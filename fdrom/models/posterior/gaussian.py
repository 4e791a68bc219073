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
    """Rows of changes of the controls from the centre, with the white noise that gives each.

    Its offset is the rise in minus the log-prior, less that in minus the log-density of the noise. A remote one
    only guards against a tail, and lies where the posterior is not expected.
    """

    noise: Array
    changes: Array
    offsets: Array
    are_remote: Array

    def rows(self, chosen: Array | slice) -> "Departures":
        return Departures(*(own[chosen] for own in self))

    def replaced(self, is_chosen: Array, other: "Departures") -> "Departures":
        return Departures(*(np.where(is_chosen, b.T, a.T).T for a, b in zip(self, other, strict=True)))


class LowRankGaussian:
    """About the controls `centre`. Unless it `is_convex`, its curvatures are the sizes of the true ones."""

    def __init__(self, centre: Array, priors: Priors, noise: WhiteNoise, spectrum: Spectrum) -> None:
        self.centre = centre
        self.priors = priors
        self.noise = noise
        self.spectrum = spectrum
        self._basis = spectrum.basis
        self._prior_gradient = self.noise.gradients(priors.gradient(centre))
        eigenvalues, vectors = np.linalg.eigh(spectrum.matrix)
        self.eigenvalues = eigenvalues[::-1]
        self._eigenvectors = vectors[:, ::-1]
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
        return float(np.linalg.norm(self.by_noise(gradient[:, None])))

    def _within_the_basis(self, matrix: Array, columns: Array) -> Array:
        """The matrix acts on the columns' coordinates in the basis, and the rest of them stays."""
        own = self._basis.T @ columns
        return (columns - self._basis @ own) + self._basis @ (matrix @ own)  # in this order for very wide priors

    def drawn(self, noise: Array) -> Departures:
        """From rows of white noise."""
        whitened = self._within_the_basis(self._shrinking, noise.T)
        changes = np.ascontiguousarray(self.noise.changes(whitened).T)
        squares = np.einsum("ij,ij->j", whitened + noise.T, whitened - noise.T)
        return Departures(noise, changes, self._prior_gradient @ whitened + squares / 2, np.zeros(len(noise), bool))

    def noise_of(self, changes: Array) -> Array:
        """That from which `drawn` gives these rows."""
        return self._within_the_basis(self._factor, self.noise.gradients(self.priors.hessian_times(changes.T))).T

    def by_noise(self, gradients: Array) -> Array:
        """From columns of gradients by the controls."""
        return self._within_the_basis(self._shrinking.T, self.noise.gradients(gradients))

    def eigenvectors(self, least: float) -> Array:
        """As orthonormal columns of noise, for the eigenvalues over this one."""
        count = np.count_nonzero(self.eigenvalues > least)
        columns = np.linalg.qr(self._basis @ (self._factor @ self._eigenvectors[:, :count]))[0]
        return columns * np.sign(columns[np.abs(columns).argmax(axis=0), np.arange(count)])
