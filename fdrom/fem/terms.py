"""Forms taken apart into terms: one integrand, one set of entities, one test field, one quadrature rule."""

from dataclasses import dataclass, field
from typing import Any

import finat
import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data, extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.domain_analysis import group_form_integrals

from fdrom.errors import InputError
from fdrom.fem.entities import Entities
from fdrom.fem.kernels import ComponentKernel, DifferencedKernel, Kernel, compile_kernels
from fdrom.fem.layout import Layout, discontinuous, is_real
from fdrom.fem.notice import CompilerNotice
from fdrom.ledger import COMPILATION, Ledger

# Sizes whose shape derivative UFL takes to be zero.
SIZES = ("CellDiameter", "CellVolume", "Circumradius", "FacetArea", "MinCellEdgeLength", "MaxCellEdgeLength",
         "MinFacetEdgeLength", "MaxFacetEdgeLength")  # fmt: skip


def terminals(expression: Any) -> list[Any]:
    """The functions and constants in a form or an expression."""
    return [*extract_coefficients(expression), *extract_firedrake_constants(expression)]


def is_uniform(terminal: Any) -> bool:
    """Whether a coefficient has the same value everywhere."""
    return isinstance(terminal, fd.Constant) or is_real(terminal.function_space())


def along_constants(expression: Any, directions: dict[Any, Any], mesh: Any) -> Any:
    """The derivative as each constant moves along its direction."""
    distance = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    moved = ufl.replace(expression, {key: key + distance * direction for key, direction in directions.items()})
    return ufl.replace(expand_derivatives(ufl.derivative(moved, distance, ufl.as_ufl(1.0))), {distance: ufl.zero()})


@dataclass(eq=False)
class Term:
    """`index` is the test function's field in a residual, and the integral's number in a functional."""

    form: Any
    entities: Entities
    index: int
    is_residual: bool
    kernels: dict[Any, list[Kernel]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.reads = set(terminals(self.form))


class Forms:
    """A problem's terms, and their kernels, compiled on first use. Every rank must ask for the same ones."""

    def __init__(self, mesh: Any, state: Any, residual: Any, integrals: list[Any], controls: list[Any]) -> None:
        self.mesh, self.comm, self.state, self.controls = mesh, mesh.comm, state, controls
        self.ledger = Ledger()
        self._layouts: dict[Any, Layout] = {}
        self._entities: dict[Any, Entities] = {}
        self._masses: dict[Any, Term] = {}
        self._notice = CompilerNotice(self.comm.rank == 0)
        self.layout = self.layout_of(state)
        self.cells = Layout(discontinuous(mesh, 0), self.comm)
        # Stand-ins: their values come with each evaluation.
        self.adjoint = fd.Function(state.function_space())
        self.directions = {c: fd.Constant(np.zeros(c.ufl_shape)) for c in controls if is_uniform(c)}
        self.residual = self._split_residual(residual)
        self.mass = self._split_residual(fd.inner(state, fd.TestFunction(state.function_space())) * fd.dx(domain=mesh))
        self.functionals = [term for i, form in enumerate(integrals) for term in self.split_functional(form, i)]
        self.integral_count = len(integrals)
        self.volume = self.split_functional(fd.Constant(1.0) * fd.dx(domain=mesh), 0)
        self.kinds = sorted({term.entities.kind for term in (*self.residual, *self.functionals, *self.volume)})

    def layout_of(self, function: Any) -> Layout:
        space = function.function_space()
        if space not in self._layouts:
            self._layouts[space] = Layout(space, self.comm)
        return self._layouts[space]

    def entities(self, kind: str, subdomains: tuple[Any, ...] = ("otherwise",), named: tuple = ()) -> Entities:
        key = (kind, subdomains, named if "otherwise" in subdomains else ())
        if key not in self._entities:
            try:
                self._entities[key] = Entities.of(self.mesh, *key)
            except LookupError as error:
                raise InputError(f"a form integrates over a subdomain that the mesh lacks: {error}") from error
        return self._entities[key]

    def mass_term(self, function: Any) -> Term:
        """The mass matrix of a control's space."""
        if function not in self._masses:
            space = function.function_space()
            form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(domain=self.mesh)
            self._masses[function] = Term(form, self.entities("cell"), 0, False)
        return self._masses[function]

    def present_geometry(self) -> dict[Any, Any]:
        return {self.mesh.coordinates: self.layout_of(self.mesh.coordinates).read_ghosted(self.mesh.coordinates)}

    def _split_residual(self, form: Any) -> list[Term]:
        blocks = split_form(expand_derivatives(form))
        return [term for (index,), block in blocks for term in self._split(block, index or 0, True)]

    def split_functional(self, form: Any, index: int) -> list[Term]:
        return self._split(expand_derivatives(form), index, False)

    def _split(self, form: Any, index: int, is_residual: bool) -> list[Term]:
        if not isinstance(form, ufl.Form) or form.empty():
            return []
        if any(c is self.mesh.coordinates for c in form.coefficients()):
            form = ufl.replace(form, {self.mesh.coordinates: fd.SpatialCoordinate(self.mesh)})
        # Grouped as the form compiler groups them, so that each gets the quadrature that `assemble` would use.
        integrals = group_form_integrals(form, form.ufl_domains(), do_append_everywhere_integrals=True).integrals()
        terms = []
        for integral in integrals:
            kind = integral.integral_type()
            named = {name for i in integrals if i.integral_type() == kind for name in i.subdomain_id()} - {"otherwise"}
            entities = self.entities(kind, integral.subdomain_id(), tuple(sorted(named)))
            terms.append(Term(_with_fixed_rule(integral), entities, index, is_residual))
        return terms

    def kernels(self, term: Term, by: Any = None, *, adjoint: bool = False) -> list[Kernel]:
        """The kernels of a term, or of its derivative `by` a variable; with `adjoint` for its test function."""
        if (by, adjoint) not in term.kernels:
            if by is None or by is self.mesh.coordinates or by in term.reads:
                with self.ledger.doing(COMPILATION), self._notice.waiting():
                    term.kernels[by, adjoint] = self._compile(term, by, adjoint)
            else:
                term.kernels[by, adjoint] = []
        return term.kernels[by, adjoint]

    def _compile(self, term: Term, by: Any, adjoint: bool) -> list[Kernel]:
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

    def _by_constant(self, term: Term, form: Any, by: Any, adjoint: bool) -> list[Kernel]:
        # One kernel serves all of a term's constants, however many there are.
        if ("constants", adjoint) not in term.kernels:
            present = {key: direction for key, direction in self.directions.items() if key in term.reads}
            derivative = along_constants(form, present, self.mesh)
            term.kernels["constants", adjoint] = [] if derivative.empty() else compile_kernels(derivative, self.mesh)
        direction = self.directions[by]
        shared = term.kernels["constants", adjoint]
        return [ComponentKernel(k, direction) for k in shared if any(s.terminal is direction for s in k.sources)]


def _with_fixed_rule(integral: Any) -> Any:
    """The integral over everywhere, at a fixed degree. Left free, each derivative would get another rule."""
    form = ufl.Form([integral.reconstruct(subdomain_id="everywhere")])
    metadata = dict(integral.metadata())
    if metadata.get("quadrature_degree", "auto") == "auto":
        degree = fd.parameters["form_compiler"].get("quadrature_degree", "auto")
        if degree == "auto":
            estimated = [i for data in compute_form_data(form).integral_data for i in data.integrals]
            if not estimated:
                return form
            degree = estimated[0].metadata()["estimated_polynomial_degree"]
        metadata["quadrature_degree"] = degree
    return ufl.Form([form.integrals()[0].reconstruct(metadata=metadata)])


def hides_geometry(form: Any) -> bool:
    """Whether a form depends on the coordinates in a way that UFL's shape derivative does not see."""
    spaces = [space for f in (*form.coefficients(), *form.arguments()) for space in f.function_space().subspaces]
    elements = [getattr(s.finat_element, "base_element", s.finat_element) for s in spaces if not is_real(s)]
    mapped = any(isinstance(element, finat.physically_mapped.PhysicallyMappedElement) for element in elements)
    return mapped or bool(extract_type(form, tuple(getattr(ufl.classes, name) for name in SIZES)))
