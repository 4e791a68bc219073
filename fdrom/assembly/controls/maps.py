"""From one control's part of the flat controls to its coefficient's values, and back.

A control's *entries* are what its user sees, as in `Result.controls`. Its *unknowns* μ are what this rank's optimizer
holds of them: all, or only those on a boundary; and if the controls are spread over the ranks, only its own.
"""

from copy import copy
from typing import Self

import firedrake as fd
import numpy as np

from fdrom.assembly.forms import Forms
from fdrom.assembly.patch import Patch
from fdrom.assembly.spd_matrix import Definite, Product
from fdrom.base import Array, ControlLayout, InputError, norm, total
from fdrom.base.parallel import joined_ranks
from fdrom.base.rounding import HALF_PRECISION, ROUND_OFF
from fdrom.statement.controls import Control
from fdrom.statement.points import given_numbers
from fdrom.statement.shape.displacement_field import DisplacementField
from fdrom.statement.spaces import Terminal, mesh_of
from fdrom.statement.surfaces import width

DEFAULT_LENGTH = 0.2  # of the mesh's width, in an H¹ norm, as `Control` documents it


class Group:
    """One control whose entries are the values of a constant. `at` is its place among all unknowns.

    It has `size` unknowns on this rank, and `count` in all.
    """

    is_field = False

    def __init__(self, forms: Forms, control: Control, start: int, spread: ControlLayout) -> None:
        self.forms = forms
        self.control = control
        self.terminal = control.coefficient
        self.spread = spread
        self.size, self.count = self._sizes()
        self.at = slice(start, start + self.size)

    def _sizes(self) -> tuple[int, int]:
        return len(self.spread.on_first(np.empty(self.control.size))), self.control.size

    def into(self, terminal: Terminal, start: int) -> Self:
        """The same map, from other unknowns to another coefficient."""
        other = copy(self)
        other.control = copy(self.control)
        other.terminal = terminal
        other.at = slice(start, start + self.size)
        return other

    def numbers(self) -> Array:
        """Of this rank's unknowns, among all `count`."""
        return np.arange(self.size)

    def own(self, entries: Array) -> Array:
        return self.spread.on_first(entries)

    def whole(self, mu: Array, is_change: bool = False) -> Array:
        """The entries, on every rank. Those that are no unknowns have their present values, or as a change, zero."""
        return self.spread.from_first(mu)

    def read(self, function: fd.Function) -> Array:
        """The entries of a function like the control's coefficient, on every rank."""
        return np.array(function.dat.data_ro, dtype=float).ravel()

    def write(self, function: fd.Function, entries: Array) -> None:
        function.dat.data[...] = entries.reshape(function.dat.data_ro.shape)

    def present(self) -> Array:
        return self.own(self.read(self.terminal))

    def bound(self, bound: Array | fd.Function) -> Array:
        return self.own(bound)

    def enter_bounds(self) -> None:
        """Moves the entries that are no unknowns inside them."""

    def values(self, mu: Array) -> Array:
        return self.directions(mu)

    def directions(self, mu: Array) -> Array:
        return np.ascontiguousarray(self.whole(mu))

    def pull_back(self, gradient: Array) -> Array:
        """The gradient by μ, from this rank's share of that by the coefficient's values."""
        return self.own(total(self.forms.comm, gradient))

    def install(self, mu: Array) -> None:
        self.forms.write(self.terminal, self.values(mu))

    def masses(self, patch: Patch) -> Array:
        """The squared L² norm of each unknown's change to the coefficient, up to a common factor."""
        return np.ones(self.size)

    def moves(self) -> Array:
        """Which of the coefficient's ghosted values the unknowns can change."""
        return np.ones(len(self.forms.read(self.terminal)), bool)

    def _node_masses(self, patch: Patch) -> Array:
        masses = np.zeros(self.forms.layout_of(self.terminal).size)
        terms = self.forms.mass_terms(self.terminal)
        for term in terms:
            for kernel in self.forms.kernels(term):
                table = patch.axis(term, self.terminal, kernel.fields[0])
                for chunk, tensors in patch.bind(term, kernel).tensors(self.forms.present_geometry()):
                    np.add.at(masses, table[chunk].ravel(), np.einsum("eii->ei", tensors).ravel())
        return masses


class FieldGroup(Group):
    """The degrees of freedom of a field, in Firedrake's global order."""

    is_field = True

    def __init__(self, forms: Forms, control: Control, start: int, spread: ControlLayout) -> None:
        self.layout = forms.layout_of(control.coefficient)
        self.unknowns = forms.unknowns[control.coefficient]
        self.chosen = self.unknowns.chosen
        self._rest = self.layout.read(control.coefficient)
        self._counts = forms.comm.allgather(len(self._rest[self.chosen]))
        super().__init__(forms, control, start, spread)

    def _sizes(self) -> tuple[int, int]:
        count = sum(self._counts)
        return self._counts[self.forms.comm.rank] if self.spread else count, count

    def numbers(self) -> Array:
        return np.arange(self.size) + (sum(self._counts[: self.forms.comm.rank]) if self.spread else 0)

    def owned(self, mu: Array) -> Array:
        """The unknowns at this rank's own nodes."""
        first = 0 if self.spread else sum(self._counts[: self.forms.comm.rank])
        return mu[first : first + self._counts[self.forms.comm.rank]]

    def shared(self, owned: Array) -> Array:
        """The inverse of `owned`."""
        return owned if self.spread else self._gathered(owned)

    def _gathered(self, owned: Array) -> Array:
        return joined_ranks(self.forms.comm, owned) if self.forms.comm.size > 1 else owned

    def _filled(self, mu: Array, is_change: bool) -> Array:
        if isinstance(self.chosen, slice):
            return self.owned(mu)
        filled = np.zeros((self.layout.owned, *mu.shape[1:])) if is_change else self._rest.copy()
        filled[self.chosen] = self.owned(mu)
        return filled

    def _part(self, entries: Array) -> Array:
        return entries[self.layout.starts[self.forms.comm.rank] :][: self.layout.owned]

    def own(self, entries: Array) -> Array:
        return self.shared(np.array(self._part(entries)[self.chosen]))

    def whole(self, mu: Array, is_change: bool = False) -> Array:
        return self._gathered(self._filled(mu, is_change))

    def read(self, function: fd.Function) -> Array:
        return self._gathered(self.layout.read(function))

    def write(self, function: fd.Function, entries: Array) -> None:
        self.layout.write(function, self._part(entries))

    def present(self) -> Array:
        return self.shared(self._rest[self.chosen])

    def bound(self, bound: Array | fd.Function) -> Array:
        return self.shared(np.array(self._owned_bound(bound)[self.chosen]))

    def _owned_bound(self, bound: Array | fd.Function) -> Array:
        return self.layout.read(bound) if isinstance(bound, fd.Function) else self._part(bound)

    def enter_bounds(self) -> None:
        self._rest = np.clip(self._rest, *(self._owned_bound(self.control.bound(side)) for side in ("lower", "upper")))

    def values(self, mu: Array) -> Array:
        return self.layout.expand(self._filled(mu, is_change=False))

    def directions(self, mu: Array) -> Array:
        return self.layout.expand(self._filled(mu, is_change=True))

    def pull_back(self, gradient: Array) -> Array:
        return self.shared(self.layout.collect(gradient)[self.chosen])

    def masses(self, patch: Patch) -> Array:
        known = self.unknowns.masses
        return self.pull_back(self._node_masses(patch)) if known is None else self.shared(known)

    def sobolev_matrix(self, masses: Array) -> Product:
        """The H¹ product, with these `masses` for its L² part. On a boundary, the gradient is that along it."""
        mesh = mesh_of(self.terminal)
        surface = self.unknowns.surface
        trial = fd.grad(fd.TrialFunction(self.layout.space))
        test = fd.grad(fd.TestFunction(self.layout.space))
        if surface is not None:
            normal = fd.FacetNormal(mesh)
            trial = fd.dot(trial, fd.Identity(len(normal)) - fd.outer(normal, normal))
        weight = fd.Constant((self.control.length or DEFAULT_LENGTH * width(mesh)) ** 2)
        form = weight * fd.inner(trial, test) * (fd.dx(domain=mesh) if surface is None else surface)
        return Definite(form, self.layout, self.chosen, self.owned(masses))


class PointGroup(FieldGroup):
    """The values at points. Its entries are in the order in which the user gave those."""

    def __init__(self, forms: Forms, control: Control, start: int, spread: ControlLayout) -> None:
        space = control.coefficient.function_space()
        numbers = given_numbers(space.mesh())[:, None] * space.block_size + np.arange(space.block_size)
        self._order = np.argsort(joined_ranks(forms.comm, numbers.ravel()))
        self._places = np.argsort(self._order)
        super().__init__(forms, control, start, spread)

    def _part(self, entries: Array) -> Array:
        return super()._part(entries[self._places])

    def whole(self, mu: Array, is_change: bool = False) -> Array:
        return super().whole(mu, is_change)[self._order]

    def read(self, function: fd.Function) -> Array:
        return super().read(function)[self._order]


class DisplacementGroup(FieldGroup):
    """Those of a field by which the mesh's nodes move."""

    def __init__(self, forms: Forms, control: DisplacementField, start: int, spread: ControlLayout) -> None:
        super().__init__(forms, control, start, spread)
        self.field = control.field
        self.factor = control.factor
        self._at_rest = self.layout.read_ghosted(control.at_rest)
        self._rest = self.layout.read(self.field)

    def values(self, mu: Array) -> Array:
        return self._at_rest + self.directions(mu)

    def directions(self, mu: Array) -> Array:
        return self.factor * super().directions(mu)

    def pull_back(self, gradient: Array) -> Array:
        return self.factor * super().pull_back(gradient)

    def install(self, mu: Array) -> None:
        super().install(mu)
        self.layout.write(self.field, self.owned(mu))

    def masses(self, patch: Patch) -> Array:
        return super().pull_back(self._node_masses(patch))


class BasisGroup(Group):
    """The amplitudes of a basis, or of a mesh's displacements."""

    def __init__(self, forms: Forms, control: Control, start: int, spread: ControlLayout) -> None:
        super().__init__(forms, control, start, spread)
        assert control.basis is not None
        self.layout = forms.layout_of(self.terminal)
        self.basis = np.column_stack([self.layout.read_ghosted(member) for member in control.basis])
        for number, size in enumerate(norm(forms.comm, self.basis)):
            if not 0 < size < np.inf:
                raise InputError(f"basis member {number} of {control.label} is zero everywhere, or not finite")
        self.origin, self._start = self._decompose(self.layout.read_ghosted(self.terminal))
        control.origin = fd.Function(self.layout.space)
        control.amplitudes = self._start
        self.layout.write(control.origin, self.origin)

    def _decompose(self, present: Array) -> tuple[Array, Array]:
        """Write the present field as origin + basis · μ."""
        comm = self.forms.comm
        control = self.control
        owned = slice(self.layout.owned)
        size = norm(comm, present)
        origin = np.zeros_like(present) if control.origin is None else self.layout.read_ghosted(control.origin)
        is_known = control.origin is not None
        if is_known and norm(comm, present - origin - self.basis @ control.amplitudes) <= ROUND_OFF * size:
            return origin, control.amplitudes
        sizes = norm(comm, self.basis[owned])
        unit = self.basis[owned] / sizes
        mu = np.linalg.lstsq(total(comm, unit.T @ unit), total(comm, unit.T @ (present - origin)[owned]))[0] / sizes
        mu[np.abs(mu) * sizes <= ROUND_OFF * size] = 0.0  # a member that is not in the field starts at exactly zero
        rest = present - origin - self.basis @ mu
        if norm(comm, rest[self.basis.any(axis=1)]) <= HALF_PRECISION * size:  # the normal equations lose digits
            return origin + rest, mu
        # The basis cannot express the field, so it perturbs it.
        return present, np.zeros(control.size)

    def present(self) -> Array:
        return self.own(self._start)

    def values(self, mu: Array) -> Array:
        return self.origin + self.directions(mu)

    def directions(self, mu: Array) -> Array:
        return self.basis @ self.whole(mu)

    def pull_back(self, gradient: Array) -> Array:
        return super().pull_back(self.basis.T @ gradient)

    def install(self, mu: Array) -> None:
        super().install(mu)
        self.control.amplitudes = self.whole(mu).copy()

    def masses(self, patch: Patch) -> Array:
        return super().pull_back(self._node_masses(patch) @ self.basis**2)

    def moves(self) -> Array:
        return np.count_nonzero(self.basis, axis=1) > 0
