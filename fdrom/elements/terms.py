"""Forms taken apart into terms: one integrand, one set of entities, one test field, one quadrature rule."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.base import COMPILATION, Array, InputError, Ledger
from fdrom.elements.entities import Entities
from fdrom.elements.kernels import ComponentKernel, DifferencedKernel, Kernel, compile_kernels
from fdrom.elements.layout import Layout
from fdrom.elements.notice import CompilerNotice
from fdrom.elements.rules import POINT_FAMILIES, in_force, with_fixed_rules
from fdrom.statement.dependence import hides_geometry, is_uniform, terminals
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Marker, Space, Terminal, discontinuous, has_cell_values, is_real

# A low degree among Firedrake's global parameters would make a mass matrix singular.
OWN_RULES = {"quadrature_degree": "auto", "quadrature_rule": "auto", "max_quadrature_degree": None}


def along_constants(expression: Expr, directions: dict[Terminal, Terminal], mesh: fd.MeshGeometry) -> Expr:
    """The derivative as each constant moves along its direction."""
    distance = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    moved = ufl.replace(expression, {key: key + distance * direction for key, direction in directions.items()})
    return ufl.replace(expand_derivatives(ufl.derivative(moved, distance, ufl.as_ufl(1.0))), {distance: ufl.zero()})


@dataclass(eq=False)
class Term:
    """`index` is the test function's field in a residual, and the integral's number in a functional."""

    form: ufl.Form
    entities: Entities
    index: int
    is_residual: bool = False
    kernels: dict[Hashable, list[Kernel]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.reads = set(terminals(self.form))


class Forms:
    """A problem's terms, and their kernels, compiled on first use. Every rank must ask for the same ones."""

    def __init__(self, problem: Statement) -> None:
        mesh, state, integrals = problem.mesh, problem.state, problem.outputs.forms
        self.mesh, self.comm, self.state = mesh, mesh.comm, state
        self.controls = controls = [control.coefficient for control in problem.controls]
        self.ledger = Ledger()
        self._layouts: dict[Space, Layout] = {}
        self._entities: dict[Hashable, Entities] = {}
        self._masses: dict[fd.Function, list[Term]] = {}
        self._assemblers: dict[Any, tuple[Any, Any]] = {}
        self._notice = CompilerNotice(self.comm.rank == 0)
        self.layout = self.layout_of(state)
        self.cells = Layout(discontinuous(mesh, 0), self.comm)
        # Stand-ins: their values come with each evaluation.
        self.adjoint = fd.Function(state.function_space())
        self.directions = {c: fd.Constant(np.zeros(c.ufl_shape)) for c in controls if is_uniform(c)}
        self.residual = self._split_residual(problem.residual, problem.form_compiler_parameters)
        self.mass = self._split_residual(mass_form(state, fd.TestFunction(state.function_space()), mesh), OWN_RULES)
        self.functionals = [term for i, form in enumerate(integrals) for term in self.split_functional(form, i)]
        self.integral_count = len(integrals)
        self.volume = self.split_functional(fd.Constant(1.0) * fd.dx(domain=mesh), 0)
        self.kinds = sorted({term.entities.kind for term in (*self.residual, *self.functionals, *self.volume)})

    def layout_of(self, function: fd.Function) -> Layout:
        space = function.function_space()
        if space not in self._layouts:
            self._layouts[space] = Layout(space, self.comm)
        return self._layouts[space]

    def write(self, terminal: Terminal, ghosted: Array) -> None:
        if isinstance(terminal, fd.Constant):
            terminal.dat.data[...] = ghosted.reshape(terminal.dat.data_ro.shape)
        else:
            self.layout_of(terminal).write(terminal, ghosted)

    def entities(self, kind: str, subdomains: tuple[Marker, ...] = ("otherwise",), named: tuple = ()) -> Entities:
        key = (kind, subdomains, named if "otherwise" in subdomains else ())
        if key not in self._entities:
            try:
                self._entities[key] = Entities.of(self.mesh, *key)
            except LookupError as error:
                raise InputError(f"a form integrates over a subdomain that the mesh lacks: {error}") from error
        return self._entities[key]

    def mass_terms(self, function: fd.Function) -> list[Term]:
        """The mass matrix of a control's space."""
        if function not in self._masses:
            space = function.function_space()
            integrals = mass_form(fd.TrialFunction(space), fd.TestFunction(space), self.mesh).integrals()
            self._masses[function] = [Term(ufl.Form([i]), self.entities(i.integral_type()), 0) for i in integrals]
        return self._masses[function]

    def assemble_plainly(self, form: ufl.Form, parameters: Mapping[str, Any] | None = None) -> Any:
        """By Firedrake's assembler. Its cache misses a change in the global parameters, so they are passed."""
        parameters = in_force(parameters) | dict(parameters or {})
        key = (id(form), repr(parameters))
        if key in self._assemblers:
            return self._assemblers[key][1].assemble()
        with self.ledger.doing(COMPILATION), self._notice.waiting():
            assembler = get_assembler(form, form_compiler_parameters=parameters or None)
            self._assemblers[key] = (form, assembler)  # keeps the form, and so its id
            return assembler.assemble()

    def present_geometry(self) -> dict[Terminal, Array]:
        return {self.mesh.coordinates: self.layout_of(self.mesh.coordinates).read_ghosted(self.mesh.coordinates)}

    def _split_residual(self, form: ufl.Form, parameters: Mapping[str, Any] | None) -> list[Term]:
        blocks = split_form(expand_derivatives(form))
        return [term for (index,), block in blocks for term in self._split(block, index or 0, True, parameters)]

    def split_functional(self, form: ufl.Form, index: int) -> list[Term]:
        return self._split(expand_derivatives(form), index, False, None)

    def _split(self, form: ufl.Form, index: int, is_residual: bool, parameters: Mapping[str, Any] | None) -> list[Term]:
        if not isinstance(form, ufl.Form) or form.empty():
            return []
        if any(c is self.mesh.coordinates for c in form.coefficients()):
            form = ufl.replace(form, {self.mesh.coordinates: fd.SpatialCoordinate(self.mesh)})
        integrals, terms = with_fixed_rules(form, parameters), []
        for integral in integrals:
            kind = integral.integral_type()
            named = {name for i in integrals if i.integral_type() == kind for name in i.subdomain_id()} - {"otherwise"}
            entities = self.entities(kind, integral.subdomain_id(), tuple(sorted(named)))
            alone = ufl.Form([integral.reconstruct(subdomain_id="everywhere")])
            terms.append(Term(alone, entities, index, is_residual))
        return terms

    def kernels(self, term: Term, by: Terminal | None = None, *, adjoint: bool = False) -> list[Kernel]:
        """The kernels of a term, or of its derivative `by` a variable; with `adjoint` for its test function."""
        if (by, adjoint) not in term.kernels:
            if by is None or by is self.mesh.coordinates or by in term.reads:
                with self.ledger.doing(COMPILATION), self._notice.waiting():
                    term.kernels[by, adjoint] = self._compile(term, by, adjoint)
            else:
                term.kernels[by, adjoint] = []
        return term.kernels[by, adjoint]

    def _compile(self, term: Term, by: Terminal | None, adjoint: bool) -> list[Kernel]:
        form = term.form
        if adjoint:
            part = fd.split(self.adjoint)[term.index] if len(self.layout.fields) > 1 else self.adjoint
            form = ufl.replace(form, {form.arguments()[0]: part})
        if by is None:
            return compile_kernels(form, self.mesh)
        if by in self.directions:
            return self._by_constant(term, form, by, adjoint)
        if by is self.mesh.coordinates and hides_geometry(form):
            plain = self.kernels(term, adjoint=adjoint)
            return [DifferencedKernel(kernel, by, term.entities.sides) for kernel in plain]
        return compile_kernels(fd.derivative(form, by), self.mesh)

    def _by_constant(self, term: Term, form: ufl.Form, by: Terminal | None, adjoint: bool) -> list[Kernel]:
        # One kernel serves all of a term's constants, however many there are.
        if ("constants", adjoint) not in term.kernels:
            present = {key: direction for key, direction in self.directions.items() if key in term.reads}
            derivative = along_constants(form, present, self.mesh)
            term.kernels["constants", adjoint] = [] if derivative.empty() else compile_kernels(derivative, self.mesh)
        direction = self.directions[by]
        shared = term.kernels["constants", adjoint]
        return [ComponentKernel(k, direction) for k in shared if any(s.terminal is direction for s in k.sources)]


def mass_form(trial: Expr, test: Expr, mesh: fd.MeshGeometry) -> ufl.Form:
    """The L² product. A field that lives on facets counts there, as if in a layer one cell thick."""
    fields = test.function_space().subspaces
    if all(has_cell_values(space) for space in fields):
        return fd.inner(trial, test) * fd.dx(domain=mesh)
    pairs = zip(fd.split(trial), fd.split(test), strict=True) if len(fields) > 1 else [(trial, test)]
    inside, outside = ([fd.dS_h, fd.dS_v], [fd.ds_b, fd.ds_t, fd.ds_v]) if mesh.extruded else ([fd.dS], [fd.ds])
    thickness, parts = abs(fd.JacobianDeterminant(mesh)) ** (1 / mesh.topological_dimension), []
    for space, (a, b) in zip(fields, pairs, strict=True):
        element, product = space.ufl_element(), fd.inner(a, b)
        rule = {"domain": mesh, "degree": 0 if is_real(space) else 2 * int(np.max(element.degree()))}
        if element.family() in POINT_FAMILIES:
            rule |= {"degree": element.degree(), "scheme": element.quadrature_scheme() or "default"}
        if has_cell_values(space) or element.family() == "Quadrature":
            parts.append(product * fd.dx(**rule))
        else:
            parts += [(thickness * product)("+") * measure(**rule) for measure in inside]
            parts += [thickness * product * measure(**rule) for measure in outside]
    return sum(parts[1:], parts[0])
