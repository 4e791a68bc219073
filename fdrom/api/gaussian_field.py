"""`GaussianField`: the prior of a field, from which one can draw."""

from numbers import Integral

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.priors.matern import matern_normal
from fdrom.base import Array, InputError
from fdrom.statement.priors import StatedField

BLOCK = 64  # draws that are solved for together


class GaussianField(StatedField):
    """A Matérn field in a Lagrange space, as the prior of a control or as uncertain data.

    Each node has this `mean` and this `deviation`, on any mesh and on the boundary too. Both may be numbers, functions
    or expressions. Two points that are `length` apart have a correlation of about 0.14. A vector's components are
    independent.
    """

    @no_annotations
    def draw(self, count: int, seed: int = 0) -> list[Array]:
        """Entries for `Scenarios`, each an array like `dat.data`. A seed gives the same fields on any partition."""
        random = generator(seed)
        normal = matern_normal(self)
        layout = Layout(self.space, self.space.mesh().comm)
        own = layout.numbers[: layout.owned]
        shape = fd.Function(self.space).dat.data_ro.shape
        draws = []
        for size in blocks(count):
            fields = normal.mean[:, None] + normal.covariance.root(random.standard_normal((size, len(normal.mean))).T)
            draws += [field.reshape(shape).copy() for field in fields[own].T]
        return draws


def whole_number(given: object, name: str, least: int) -> int:
    if not isinstance(given, Integral) or isinstance(given, bool) or int(given) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {given!r}")
    return int(given)


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number(seed, "seed", 0))


def blocks(count: int) -> list[int]:
    """The sizes of those in which so many draws are made."""
    return [min(BLOCK, count - first) for first in range(0, whole_number(count, "count", 1), BLOCK)]
