"""A Matérn field, as the solution of (κ² − Δ) m = white noise (Lindgren, Rue and Lindström, 2011).

It is divided by its own deviation at each node, which the boundary and a coarse mesh would otherwise change.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from fdrom.assembly.controls.locations import entry_points, rounded
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.priors.normal import Normal, dissected, whole_matrix
from fdrom.base import Array, anywhere
from fdrom.base.parallel import joined_ranks
from fdrom.base.rounding import EPSILON
from fdrom.base.sparse_cholesky import Cholesky
from fdrom.statement.priors import StatedField
from fdrom.statement.saved import Saved
from fdrom.statement.spaces import Space, discontinuous, is_broken


@dataclass(frozen=True)
class Matern:
    robin: float = 0.5  # times κ; an insulated boundary would lengthen the correlation across it
    penalty: int = 4  # on jumps, times the inverse estimate's constant; twice what simplices need
    few_columns: int = 4  # in a plane, SuperLU solves for fewer in a third of the time that the dense blocks take
    shift: float = EPSILON ** (1 / 4)  # of κ², in a central difference whose round-off grows as the mesh is refined


MATERN = Matern()


class _Smoothing:
    """The matrix A of the equation for one length, its factors, and the deviations of its solution."""

    def __init__(self, space: Space, length: float) -> None:
        mesh = space.mesh()
        self.length = length
        self.geometry = Saved([mesh.coordinates])
        smoothness = 2 - mesh.topological_dimension / 2
        kappa = math.sqrt(8 * smoothness) / length
        mass = whole_matrix(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(domain=mesh), mesh.comm)
        masses = mass.diagonal() * (mass.sum() / mass.trace())  # the rows' sums are not positive for every element
        lumped = sparse.diags_array(masses, format="csr")
        self.matrix = whole_matrix(_diffusion(space, MATERN.robin * kappa), mesh.comm) + kappa**2 * lumped
        self.root_masses = np.sqrt(masses)[:, None]
        dissection = dissected(self.matrix, rounded(joined_ranks(mesh.comm, entry_points(Layout(space, mesh.comm)))))
        # The covariance A⁻¹ M A⁻¹ is minus the derivative of (A + s M)⁻¹ by s.
        shift = MATERN.shift * kappa**2
        below, above = (Cholesky(self.matrix + s * lumped, dissection).inverse_diagonal() for s in (-shift, shift))
        self.deviations = np.sqrt((below - above) / (2 * shift))
        self.factors = Cholesky(self.matrix, dissection)
        self._is_solid = mesh.topological_dimension == 3

    @cached_property
    def _sparse_factors(self) -> SuperLU:
        return splu(self.matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def solved(self, loads: Array) -> Array:
        if loads.shape[1] < MATERN.few_columns and not self._is_solid:
            return self._sparse_factors.solve(loads)
        return self.factors.root(self.factors.root_transposed(loads))


def _diffusion(space: Space, robin: float) -> ufl.Form:
    """With interior penalties in a discontinuous space. For constants in each cell, those are two-point fluxes."""
    mesh = space.mesh()
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)
    form = fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx(domain=mesh)
    for boundary in (fd.ds_b, fd.ds_t, fd.ds_v) if mesh.extruded else (fd.ds,):
        form += fd.Constant(robin) * fd.inner(trial, test) * boundary(domain=mesh)
    if not is_broken(space):
        return form
    degree = int(np.max(space.ufl_element().degree()))
    normal = fd.FacetNormal(mesh)
    position = fd.SpatialCoordinate(mesh)
    depth = abs(fd.dot(position - fd.Function(discontinuous(mesh, 0, vector=True)).interpolate(position), normal))
    penalty = MATERN.penalty * degree * (degree + 1) * fd.avg(1 / depth) / 2 if degree else 1 / (2 * fd.avg(depth))
    facets = penalty * fd.inner(fd.jump(trial), fd.jump(test))
    for one, other in ((trial, test), (test, trial)) if degree else ():
        facets -= fd.inner(fd.jump(fd.dot(fd.grad(one), normal)) / 2, fd.jump(other))
    return sum((facets * inside(domain=mesh) for inside in ((fd.dS_h, fd.dS_v) if mesh.extruded else (fd.dS,))), form)


class MaternCovariance:
    """The `Covariance` whose root is diag(scales) A⁻¹ M^½."""

    def __init__(self, smoothing: _Smoothing, deviations: Array) -> None:
        self.order = smoothing.factors.order
        self.variances = deviations**2
        self._solved = smoothing.solved
        self._root_masses = smoothing.root_masses
        self._scales = (deviations / smoothing.deviations)[:, None]
        self._whitening = sparse.csr_array(smoothing.matrix * (1 / self._root_masses) * (1 / self._scales.T))
        self._transposed = sparse.csr_array(self._whitening.T)

    @cached_property
    def precision(self) -> sparse.csr_array:
        return self._transposed @ self._whitening

    def precision_times(self, columns: Array) -> Array:
        return self._transposed @ (self._whitening @ columns)  # which loses half as many digits as the matrix would

    def squared_length(self, change: Array) -> float:
        return float(np.linalg.norm(self._whitening @ change) ** 2)

    def root(self, noise: Array) -> Array:
        loads = np.empty(noise.shape)
        loads[self.order] = noise
        return self._scales * self._solved(self._root_masses * loads)

    def root_transposed(self, gradients: Array) -> Array:
        return (self._root_masses * self._solved(self._scales * gradients))[self.order]


_known: WeakKeyDictionary[StatedField, _Smoothing] = WeakKeyDictionary()


def matern_normal(field: StatedField) -> Normal:
    """On the mesh as it stands. The factors are kept for as long as that and the length are."""
    comm = field.space.mesh().comm
    length = field.present_length()
    known = _known.get(field)
    if known is None or known.length != length or anywhere(comm, known.geometry.differs()):
        known = _known[field] = _Smoothing(field.space, length)
    mean, deviations = (joined_ranks(comm, function.dat.data_ro.ravel()) for function in field.fields())
    return Normal(mean, MaternCovariance(known, deviations))
