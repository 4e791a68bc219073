"""The Gaussian of which a user's quadratic form is minus the logarithm."""

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives

from fdrom.assembly.controls.locations import locations, rounded
from fdrom.assembly.controls.maps import BasisGroup, FieldGroup, Group
from fdrom.assembly.priors.normal import InverseOfMatrix, Normal, whole_matrix
from fdrom.assembly.terms import along_constants
from fdrom.base import WHOLE, Array, InputError
from fdrom.base.parallel import joined_ranks
from fdrom.statement.dependence import terminals


def form_normal(form: ufl.Form, group: Group, present: Array, what: str) -> Normal:
    """It is expanded about the `present` unknowns, which the coefficient holds."""
    if isinstance(group, FieldGroup | BasisGroup):
        gradient, matrix = _by_a_field(form, group, what)
    else:
        gradient, matrix = _by_a_constant(form, group, what)
    value = float(fd.assemble(form))
    if not np.isfinite(np.r_[value, gradient, matrix.data]).all():
        raise InputError(f"{what} is not finite")
    try:
        covariance = InverseOfMatrix((matrix + matrix.T) / 2, rounded(locations(group.forms, group.control, WHOLE)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{what} is not positive: it must grow with every change of the control. A penalty on the gradient alone"
            " leaves a constant free, so add one on the value. A gradient on the boundary also reads inner"
            " nodes, which then need a term over dx; fdrom.GaussianField serves there too"
        ) from None
    whitened = covariance.root_transposed(gradient[:, None])
    return Normal(present - covariance.root(whitened)[:, 0], covariance, value - float(np.sum(whitened**2)) / 2)


def _check_is_constant(second: ufl.Form, group: Group, what: str) -> None:
    if second.empty() or group.terminal in terminals(second):
        raise InputError(
            f"{what} is not quadratic in the control, and so is no Gaussian. Any other term belongs in the objective"
        )


def _by_a_field(form: ufl.Form, group: FieldGroup | BasisGroup, what: str) -> tuple[Array, sparse.csr_array]:
    layout = group.layout
    comm = layout.comm
    first = fd.derivative(form, group.terminal)
    second = fd.derivative(first, group.terminal)
    _check_is_constant(expand_derivatives(second), group, what)
    gradient = joined_ranks(comm, layout.read(fd.assemble(first)))
    matrix = whole_matrix(second, comm)
    if isinstance(group, BasisGroup):
        basis = joined_ranks(comm, group.basis[: layout.owned])
        return gradient @ basis, sparse.csr_array(basis.T @ (matrix @ basis))
    chosen = joined_ranks(comm, layout.numbers[: layout.owned][group.chosen])
    return gradient[chosen], matrix[chosen][:, chosen]


def _by_a_constant(form: ufl.Form, group: Group, what: str) -> tuple[Array, sparse.csr_array]:
    shape = group.terminal.ufl_shape
    directions = [fd.Constant(np.zeros(shape)) for _ in range(2)]
    first = along_constants(form, {group.terminal: directions[0]}, group.forms.mesh)
    second = first if first.empty() else along_constants(first, {group.terminal: directions[1]}, group.forms.mesh)
    _check_is_constant(second, group, what)

    def along(derivative: ufl.Form, *units: Array) -> float:
        for direction, unit in zip(directions, units, strict=False):
            direction.assign(unit.reshape(shape))
        return float(fd.assemble(derivative))

    units = np.eye(group.count)
    matrix = [[along(second, one, other) for other in units] for one in units]
    return np.array([along(first, unit) for unit in units]), sparse.csr_array(matrix)
