"""The large part of the data's Hessian, in controls that the prior has whitened, by the block Lanczos method.

An eigenvalue λ divides the prior's variance along its vector by 1 + λ. So leaving out all below some λ changes no
deviation by more than the share λ / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fdrom.base import Array, SolveError
from fdrom.base.rounding import HALF_PRECISION


@dataclass(frozen=True)
class Lanczos:
    negligible: float = 0.03  # an eigenvalue, for deviations within 1.5 %
    block: int = 12  # columns in a sweep; more save Python's time, and waste products at the end
    check: int = 4  # new random columns, as a block finds no more equal eigenvalues than it has columns
    most: int = 3000  # vectors, past which their own algebra takes over


LANCZOS = Lanczos()


class Spectrum(NamedTuple):
    """The Hessian is the `matrix` between the orthonormal columns of `basis`. If it `is_whole`, the rest is nil."""

    basis: Array
    matrix: Array
    is_whole: bool


def spectrum(
    products: Callable[[Array], Array],
    apart: Array,
    random: np.random.Generator,
    agreed: Callable[[Any], Any],
    most: int = LANCZOS.most,
) -> Spectrum:
    """The entries that are marked `apart` get a vector each, so that no round-off of the others reaches them.

    `agreed` gives every rank the first one's value.
    """
    size = len(apart)
    basis = np.zeros((size, 0))
    matrix = np.zeros((0, 0))
    units = np.equal.outer(np.arange(size), np.flatnonzero(apart)).astype(float)
    new = np.hstack([units, _new_directions(random.standard_normal((size, LANCZOS.block)), units)])
    quiet = 0  # blocks in a row: the last of a Krylov space, a random one, and that one's image
    while True:
        images = products(new)
        if not np.isfinite(images).all():
            raise SolveError("the second derivatives are not finite")
        basis = np.hstack([basis, new])
        column = basis.T @ images
        above, own = np.split(column, [len(matrix)])
        matrix = np.block([[matrix, above], [above.T, (own + own.T) / 2]])
        rest = (images - basis @ column) / np.sqrt(1 + np.abs(np.diag(own)))
        largest = max(np.linalg.norm(own, 2), np.linalg.norm(rest, 2))
        quiet = agreed(quiet + 1 if largest <= LANCZOS.negligible else 0)
        new = agreed(_new_directions(rest, basis)) if quiet != 1 else basis[:, :0]
        if len(matrix) == size or quiet == 3 or (quiet == 2 and not new.size):
            return Spectrum(basis, matrix, True)
        if len(matrix) >= most:
            return Spectrum(basis, matrix, False)
        if not new.size:
            new = agreed(_new_directions(random.standard_normal((size, LANCZOS.check)), basis))
            quiet = 1


def _new_directions(columns: Array, basis: Array) -> Array:
    """Orthonormal columns for what these add to the basis, beyond round-off."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):  # the second pass removes the first one's round-off
        columns = columns - basis @ (basis.T @ columns)
        _, values, turn = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
        columns = columns @ (turn.T / np.maximum(values, HALF_PRECISION))[:, values > HALF_PRECISION]
    return columns
