"""The derivatives by the controls at one point, assembled, for many products with each."""

import numpy as np
from scipy import sparse

from fdrom.base import Array
from fdrom.elements import assembled
from fdrom.elements.control_map import ControlMap
from fdrom.elements.patch import Patch, Values
from fdrom.elements.terms import CompiledEquation
from fdrom.statement.spaces import Terminal

STEP = 1e-5  # of a central difference, in units of a natural step
Blocks = dict[Terminal, sparse.csc_array]  # for each control, with its entries as the rows


class ControlBlocks:
    """For controls that move neither the mesh nor boundary data. `reach` is a natural step of each.

    `values` has the Lagrangian's adjoint. The states that are multiplied are owned, and have columns.
    """

    def __init__(self, patch: Patch, controls: ControlMap, values: Values, factors: Array, reach: Array) -> None:
        self.controls, self.layout, terminals = controls, patch.forms.layout, controls.terminals
        steps = {m: STEP * (np.abs(change).max(initial=0.0) or 1.0) for m, change in controls.directions(reach).items()}

        def second(variable: Terminal) -> Blocks:
            return {m: assembled.gradient_by(patch, values, factors, variable, m, steps[m]).T for m in terminals}

        def forcing(equation: CompiledEquation) -> Blocks:
            return {m: assembled.residual_by(patch, values, equation, m).T for m in terminals}

        self._direct = {m: second(m) for m in terminals}
        self._mixed = {state: second(state) for state in patch.states}
        self._forcing = {equation.state: forcing(equation) for equation in patch.forms.equations}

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
        products = {m: np.sum([blocks[v][m] @ rows[v] for v in rows], axis=0) for m in self.controls.terminals}
        return self.controls.pull_back(products)
