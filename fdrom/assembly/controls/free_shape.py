"""A free shape's unknowns: forces on a boundary, to which the mesh gives way as an elastic body."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdrom.assembly.controls.maps import FieldGroup
from fdrom.assembly.forms import Forms
from fdrom.assembly.spd_matrix import Definite, Product
from fdrom.base import Array, ControlLayout, total
from fdrom.statement.shape.displacements import mesh_stiffness
from fdrom.statement.shape.free_shape import FreeShape
from fdrom.statement.shape.tolerances import SHAPES
from fdrom.statement.surfaces import width

MOVING = "moving the mesh"


class ForceGroup(FieldGroup):
    """The forces are per area. A force of one strains the cells along the boundary by about one."""

    def __init__(self, forms: Forms, control: FreeShape, start: int, spread: ControlLayout) -> None:
        super().__init__(forms, control, start, spread)
        mesh = forms.mesh
        masses = self.unknowns.masses
        assert masses is not None
        self.origin = self._rest
        self._rest = np.zeros_like(self._rest)
        self.is_free = ~control.is_held.ravel()
        with forms.counters.doing(MOVING):
            form = mesh_stiffness(self.layout.space, anchoring=fd.Constant(width(mesh) ** -2))
            self.stiffness = Definite(form, self.layout, slice(None))
            with mesh.coordinates.dat.vec_ro as points:
                self.stiffness.near_null = PETSc.NullSpace().createRigidBody(points)
        stiffness, area = total(forms.comm, [self.stiffness.diagonal()[self.chosen].sum(), masses.sum()])
        self.areas = masses * (stiffness / area * (area / self.count) ** (1 / (mesh.topological_dimension - 1)))
        self._last = (spread.key(self.present()), self.layout.expand(self.origin))

    def displacements(self, loads: Array) -> Array:
        """The owned displacements, for a load or for columns of them."""
        with self.forms.counters.doing(MOVING):
            columns = [self.stiffness.solve(load, self.is_free) for load in loads.reshape(len(loads), -1).T]
        return np.column_stack(columns).reshape(loads.shape)

    def loads(self, forces: Array) -> Array:
        loads = np.zeros((self.layout.owned, *forces.shape[1:]))
        loads[self.chosen] = (self.areas * forces.T).T
        return loads

    def values(self, mu: Array) -> Array:
        if (key := self.spread.key(mu)) != self._last[0]:
            self._last = (key, self.layout.expand(self.origin) + self.directions(mu))
        return self._last[1]

    def directions(self, mu: Array) -> Array:
        return self.layout.expand(self.displacements(self.loads(self.owned(mu))))

    def pull_back(self, gradient: Array) -> Array:
        return self.shared((self.areas * self.displacements(self.layout.collect(gradient))[self.chosen].T).T)

    def moves(self) -> Array:
        return self.layout.expand(self.is_free.astype(float)) > 0

    def sobolev_matrix(self, masses: Array) -> Product:
        return _Energy(self, self.owned(masses))


class _Energy:
    """The elastic energy of the deformation that forces cause. For a swelling, it equals their L² norm."""

    def __init__(self, group: ForceGroup, masses: Array) -> None:
        self.group = group
        self.masses = masses
        comm = group.forms.comm
        self._extension = group.stiffness.twin()
        self._inner = group.is_free.copy()
        self._inner[group.chosen] = False
        axes = group.layout.parts[group.chosen]
        swelling = group.origin[group.chosen]
        sums, areas = total(comm, [np.bincount(axes, w, group.layout.part_count) for w in (masses * swelling, masses)])
        swelling = swelling - (sums / np.where(areas > 0, areas, 1.0))[axes]
        swelling = swelling + SHAPES.single_node * width(group.forms.mesh)
        self._factor = 1.0
        plain, energy = total(comm, [swelling @ (masses * swelling), swelling @ self.times(swelling)])
        self._factor = plain / energy

    def diagonal(self) -> Array:
        return self.masses

    def times(self, vector: Array) -> Array:
        return self._factor * self.group.areas * self.group.displacements(self.group.loads(vector))[self.group.chosen]

    def solve(self, right: Array, free: Array) -> Array:
        """The forces that hold the boundary at a displacement. They have no bounds, so all are free."""
        group = self.group
        displacement = np.zeros(self.group.layout.owned)
        displacement[group.chosen] = right / (self._factor * group.areas)
        with group.forms.counters.doing(MOVING):
            displacement -= self._extension.solve(group.stiffness.times(displacement), self._inner)
        return group.stiffness.times(displacement)[group.chosen] / group.areas
