"""From the flat vector of controls, which every rank holds, to the values of coefficients, and back."""

from copy import copy
from typing import Self

import firedrake as fd
import numpy as np

from fdrom.base import Array, InputError, norm, total
from fdrom.elements.forms import Forms
from fdrom.elements.patch import Patch, Values
from fdrom.statement.controls import Control, check_order
from fdrom.statement.dependence import is_uniform
from fdrom.statement.spaces import Terminal

EXPRESSED, UNCHANGED, UNUSED = 1e-10, 1e-14, 1e-13  # round-off, as shares of a field: in a fit, a copy, an amplitude


class Group:
    """One control whose entries are the values of a constant. `at` is its place among all controls."""

    is_field = False

    def __init__(self, forms: Forms, control: Control, at: slice) -> None:
        self.forms, self.control, self.terminal, self.at = forms, control, control.coefficient, at

    def into(self, terminal: Terminal, at: slice) -> Self:
        """The same map, from other entries to another coefficient."""
        other = copy(self)
        other.control, other.terminal, other.at = copy(self.control), terminal, at
        return other

    def present(self) -> Array:
        return self.read(self.terminal)

    def read(self, function: fd.Function) -> Array:
        """The entries of a function like the control's coefficient, on every rank."""
        return np.array(function.dat.data_ro, dtype=float).ravel()

    def write(self, function: fd.Function, mu: Array) -> None:
        function.dat.data[...] = mu.reshape(function.dat.data_ro.shape)

    def bound(self, bound: Array | fd.Function) -> Array:
        return bound

    def values(self, mu: Array) -> Array:
        return self.directions(mu)

    def directions(self, mu: Array) -> Array:
        return np.ascontiguousarray(mu)

    def pull_back(self, gradient: Array) -> Array:
        """This rank's share of the gradient by μ, from its share of that by the coefficient's values."""
        return gradient

    def install(self, mu: Array) -> None:
        self.write(self.terminal, mu)

    def masses(self, patch: Patch) -> Array:
        """The squared L² norm of each entry's change to the coefficient, up to a common factor."""
        return np.ones(self.control.size)


class FieldGroup(Group):
    """Every degree of freedom of a field, in Firedrake's global order."""

    is_field = True

    def __init__(self, forms: Forms, control: Control, at: slice) -> None:
        super().__init__(forms, control, at)
        self.layout = forms.layout_of(self.terminal)

    def read(self, function: fd.Function) -> Array:
        return np.concatenate(self.forms.comm.allgather(self.layout.read(function)))

    def write(self, function: fd.Function, mu: Array) -> None:
        self.layout.write(function, self.values(mu))

    def bound(self, bound: Array | fd.Function) -> Array:
        return self.read(bound) if isinstance(bound, fd.Function) else bound

    def directions(self, mu: Array) -> Array:
        return mu[self.layout.numbers]

    def pull_back(self, gradient: Array) -> Array:
        pulled = np.zeros((self.control.size, *gradient.shape[1:]))
        pulled[self.layout.numbers] = gradient
        return pulled

    def masses(self, patch: Patch) -> Array:
        return total(self.forms.comm, self.pull_back(self._node_masses(patch)))

    def _node_masses(self, patch: Patch) -> Array:
        masses, terms = np.zeros(self.layout.size), self.forms.mass_terms(self.terminal)
        for term in terms:
            for kernel in self.forms.kernels(term):
                table = patch.axis(term, self.terminal, kernel.fields[0])
                for chunk, tensors in patch.bind(term, kernel).tensors(self.forms.present_geometry()):
                    np.add.at(masses, table[chunk].ravel(), np.einsum("eii->ei", tensors).ravel())
        return masses


class BasisGroup(FieldGroup):
    """The amplitudes of a basis, or of a mesh's displacements."""

    is_field = False

    def __init__(self, forms: Forms, control: Control, at: slice) -> None:
        super().__init__(forms, control, at)
        assert control.basis is not None
        self.basis = np.column_stack([self.layout.read_ghosted(member) for member in control.basis])
        for number, size in enumerate(norm(forms.comm, self.basis)):
            if not 0 < size < np.inf:
                raise InputError(f"basis member {number} of {control.label} is zero everywhere, or not finite")
        self.origin, self._start = self._decompose(self.layout.read_ghosted(self.terminal))
        control.origin, control.amplitudes = fd.Function(self.layout.space), self._start
        self.layout.write(control.origin, self.origin)

    def _decompose(self, present: Array) -> tuple[Array, Array]:
        """Write the present field as origin + basis · μ."""
        comm, control, owned = self.forms.comm, self.control, slice(self.layout.owned)
        size = norm(comm, present)
        origin = np.zeros_like(present) if control.origin is None else self.layout.read_ghosted(control.origin)
        is_known = control.origin is not None
        if is_known and norm(comm, present - origin - self.basis @ control.amplitudes) <= UNCHANGED * size:
            return origin, control.amplitudes
        sizes = norm(comm, self.basis[owned])
        unit = self.basis[owned] / sizes
        mu = np.linalg.lstsq(total(comm, unit.T @ unit), total(comm, unit.T @ (present - origin)[owned]))[0] / sizes
        mu[np.abs(mu) * sizes <= UNUSED * size] = 0.0
        rest = present - origin - self.basis @ mu
        if norm(comm, rest[self.basis.any(axis=1)]) <= EXPRESSED * size:
            return origin + rest, mu
        # The basis cannot express the field, so it perturbs it.
        return present, np.zeros(control.size)

    def present(self) -> Array:
        return self._start

    def values(self, mu: Array) -> Array:
        return self.origin + self.basis @ mu

    def directions(self, mu: Array) -> Array:
        return self.basis @ mu

    def pull_back(self, gradient: Array) -> Array:
        return self.basis.T @ gradient

    def install(self, mu: Array) -> None:
        super().install(mu)
        self.control.amplitudes = mu.copy()

    def masses(self, patch: Patch) -> Array:
        return total(self.forms.comm, self._node_masses(patch) @ self.basis**2)


def group_of(forms: Forms, control: Control, at: slice) -> Group:
    kind = Group if is_uniform(control.coefficient) else FieldGroup if control.basis is None else BasisGroup
    return kind(forms, control, at)


class ControlMap:
    """Within a time step, the controls' previous values follow them as further groups."""

    def __init__(self, forms: Forms, controls: list[Control]) -> None:
        self.forms, self.comm = forms, forms.comm
        self.groups: list[Group] = []
        self.size = 0
        for control in controls:
            self.groups.append(group_of(forms, control, slice(self.size, self.size + control.size)))
            self.size += control.size
        for terminal, number, _ in forms.lagged_controls:
            self.groups.append(self.groups[number].into(terminal, slice(self.size, self.size + controls[number].size)))
            self.size += controls[number].size
        self.terminals = [group.terminal for group in self.groups]
        self.lower = np.concatenate([group.bound(group.control.lower) for group in self.groups])
        self.upper = np.concatenate([group.bound(group.control.upper) for group in self.groups])
        self.present = np.concatenate([group.present() for group in self.groups])
        for group in self.groups:
            check_order(self.lower[group.at], self.upper[group.at], group.control.label)
            if not np.isfinite(self.present[group.at]).all():
                raise InputError(f"the present value of {group.control.label} is not finite")
        self.start = np.clip(self.present, self.lower, self.upper)

    def bundles(self, by_entry: bool) -> Array:
        """For each entry, its own number or its control's."""
        sizes = [group.control.size for group in self.groups]
        return np.arange(self.size) if by_entry else np.repeat(np.arange(len(sizes)), sizes)

    def values(self, x: Array) -> Values:
        return {group.terminal: group.values(x[group.at]) for group in self.groups}

    def directions(self, steps: Array) -> Values:
        """The change in each coefficient for a step, or for each column of steps."""
        return {group.terminal: group.directions(steps[group.at]) for group in self.groups}

    def pull_back(self, gradients: Values) -> Array:
        return total(self.comm, np.concatenate([group.pull_back(gradients[group.terminal]) for group in self.groups]))

    def install(self, x: Array) -> None:
        """Write the controls into the user's coefficients and mesh."""
        for group in self.groups:
            group.install(x[group.at])
