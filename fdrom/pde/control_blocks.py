"""The derivatives by the controls at one point, assembled, for many products with each."""

from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse

from fdrom.assembly import hessians
from fdrom.assembly.controls.control_map import ControlMap
from fdrom.assembly.patch import Patch, Values
from fdrom.assembly.tuning import DIFFERENCE_STEPS
from fdrom.base import Array
from fdrom.pde.coupling import Coupling
from fdrom.statement.spaces import Terminal

Blocks = dict[Terminal, sparse.csc_array]  # for each control, with its entries as the rows


class ControlBlocks:
    """For controls that move neither the mesh nor boundary data. `step_scale` is a natural step of each.

    `values` has the Lagrangian's adjoint. The states that are multiplied are owned, and have columns.
    """

    def __init__(self, patch: Patch, controls: ControlMap, values: Values, factors: Array, step_scale: Array) -> None:
        self.patch = patch
        self.controls = controls
        self.values = values
        self.factors = factors
        self.layout = patch.forms.layout
        changes = controls.directions(step_scale)
        self._steps = {
            m: DIFFERENCE_STEPS.central * (np.abs(change).max(initial=0.0) or 1.0) for m, change in changes.items()
        }

    def _second(self, variables: list[Terminal]) -> dict[Terminal, Blocks]:
        by = partial(hessians.sparse_block, self.patch, self.values, self.factors)
        with self.patch.forms.counters.doing("Hessian"):
            return {v: {m: by(v, m, step).T for m, step in self._steps.items()} for v in variables}

    @cached_property
    def _direct(self) -> dict[Terminal, Blocks]:
        return self._second(self.controls.terminals)

    @cached_property
    def _mixed(self) -> dict[Terminal, Blocks]:
        return self._second(self.patch.states)

    @cached_property
    def _forcing(self) -> dict[Terminal, Blocks]:
        patch = self.patch
        values = self.values
        return {
            e.state: {m: Coupling(patch, e, m).transpose(values) for m in self._steps} for e in patch.forms.equations
        }

    def direct(self, step: Array) -> Array:
        """The Lagrangian's Hessian at a fixed state, times a step."""
        return self._pulled_back(self._direct, self.controls.directions(step))

    def mixed(self, states: Array) -> Array:
        """The change in the Lagrangian's gradient by the controls, along changes of the state."""
        return self._pulled_back(self._mixed, self.layout.ghosted(states))

    def tested(self, states: Array) -> Array:
        """The gradient by the controls of the residual, tested with each of the states."""
        return self._pulled_back(self._forcing, self.layout.ghosted(states))

    def _pulled_back(self, blocks: dict[Terminal, Blocks], rows: Values) -> Array:
        products = {m: reduce(np.add, (blocks[v][m] @ rows[v] for v in rows)) for m in self.controls.terminals}
        return self.controls.pull_back(products)
