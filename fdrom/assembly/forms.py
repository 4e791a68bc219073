"""A problem's forms, taken apart into terms, and the terms' kernels."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fdrom.assembly import points
from fdrom.assembly.boundary_dofs import Unknowns, unknowns_of
from fdrom.assembly.compile_notice import CompilerNotice
from fdrom.assembly.dof_layout import Layout
from fdrom.assembly.entities import Entities
from fdrom.assembly.kernels import ComponentKernel, DifferencedKernel, Kernel
from fdrom.assembly.lowering.equations import Lowering
from fdrom.assembly.plainly import plain_assembly
from fdrom.assembly.quadrature_degree import in_force, with_fixed_rules
from fdrom.assembly.states import States
from fdrom.assembly.terms import CompiledEquation, Term, along_constants
from fdrom.assembly.transfers import transfer_matrix, with_stencils
from fdrom.backend.coefficients import make_writable
from fdrom.backend.compiler import identify_the_compiler_once
from fdrom.backend.forms import by_test_field
from fdrom.backend.meshes import coarser_meshes
from fdrom.base import COMPILATION, Array, Counters, InputError, split
from fdrom.statement.assignment import OWN_RULES, mass_form
from fdrom.statement.dependence import is_uniform, terminals
from fdrom.statement.points import point_integrals, without_points
from fdrom.statement.problem import Statement
from fdrom.statement.spaces import Marker, Space, Terminal, discontinuous, mesh_of
from fdrom.statement.transfers import Transfers
from fdrom.statement.validate import naming


class Forms:
    """A problem's terms, and their kernels, compiled on first use. Every rank must ask for the same ones.

    `equations` are those that the `lowering` has made of the problem's.
    """

    def __init__(self, problem: Statement) -> None:
        mesh = problem.mesh
        self.mesh = mesh
        self.comm = mesh.comm
        if self.comm.size == fd.COMM_WORLD.size:  # so all ranks are here
            identify_the_compiler_once()
        self.lagged_controls = problem.lagged_controls
        self.controls = [*(c.coefficient for c in problem.controls), *(value for value, _, _ in self.lagged_controls)]
        for changed in (*self.controls, *problem.states, *(coarse.coordinates for coarse in coarser_meshes(mesh))):
            make_writable(changed)
        self.counters = Counters()
        self._layouts: dict[Space, Layout] = {}
        self._entities: dict[Hashable, Entities] = {}
        self._masses: dict[fd.Function, list[Term]] = {}
        self._assemblers: dict[Hashable, tuple[ufl.Form, Callable[[], Any]]] = {}
        self._notice = CompilerNotice(self.comm.rank == 0)
        lowering = Lowering(problem)
        self.lowering = lowering
        self.pieces = lowering.pieces
        self.states = [equation.state for equation in lowering.equations]
        self.adjoints = lowering.adjoints
        self.transfers = Transfers(lowering.lowered)
        residuals = [self.transfers.hidden(equation.residual) for equation in lowering.equations]
        integrals = [self.transfers.hidden(form) for form in problem.integrals]
        read = {terminal for form in (*residuals, *integrals) for terminal in terminals(form)}
        self._matrices = {  # these add to the layouts' ghosts, and so come first
            stand_in: transfer_matrix(transfer, self.layout_of(transfer.function), self.layout_of(stand_in))
            for stand_in, transfer in self.transfers.meanings.items()
            if stand_in in read
        }
        self.equations = [
            CompiledEquation(equation, number, self.layout_of(equation.state), self.adjoints[number])
            for number, equation in enumerate(lowering.equations)
        ]
        self.layout = States(self.equations, lowering)
        self.unknowns: dict[Terminal, Unknowns] = {
            c.coefficient: unknowns_of(problem, c, self.layout_of(c.coefficient))
            for c in problem.controls
            if c.is_field
        }
        # For each function that holds a previous value: whose it is, and of how many steps ago.
        self.lags = {function: (self.equations[lag.number], lag.steps) for function, lag in lowering.lags.items()}
        self.depth = max((lag for _, lag in self.lags.values()), default=0)
        self.changing: list[Terminal] = []  # the data that differ between the instants of the present run
        cells = [discontinuous(mesh, 0)] * len(self.states)
        self.cells = Layout(fd.MixedFunctionSpace(cells) if len(cells) > 1 else cells[0], self.comm)
        # Stand-ins: their values come with each evaluation.
        self.directions = {c: fd.Constant(np.zeros(c.ufl_shape)) for c in self.controls if is_uniform(c)}
        for equation, form in zip(self.equations, residuals, strict=True):
            with naming(equation.stated, problem):
                parameters = equation.stated.form_compiler_parameters
                equation.residual = self._split_residual(form, parameters, equation)
        self.residual = [term for equation in self.equations for term in equation.residual]
        self.functionals = [term for i, form in enumerate(integrals) for term in self._split_functional(form, i)]
        self.integral_count = len(integrals)
        (volume,) = self._split_functional(fd.Constant(1.0) * fd.dx(domain=mesh), 0)
        self.volume = [
            replace(volume, entities=self._owned(volume.entities, n), index=n) for n in range(len(self.states))
        ]
        self.regions = list(dict.fromkeys(t.entities for t in (*self.residual, *self.functionals, *self.volume)))

    @property
    def varying(self) -> set[Terminal]:
        """All whose values come with each evaluation."""
        return {*self.lowering.meanings, *self.states, *self.adjoints, *self.controls, *self.lags, *self.changing}

    def rows_of(self, state: fd.Function) -> Array:
        """Where the owned entries of a state, which may be in pieces, stand among those of all states."""
        rows = split(np.arange(self.layout.owned), self.layout.lengths)
        fields = self.lowering.fields_of(state)
        return np.concatenate([rows[number][self.equations[number].layout.slices[place]] for number, place in fields])

    def layout_of(self, function: fd.Function) -> Layout:
        space = function.function_space()
        if space not in self._layouts:
            self._layouts[space] = Layout(space, self.comm)
        return self._layouts[space]

    def read(self, terminal: Terminal) -> Array:
        """The present ghosted values."""
        if isinstance(terminal, fd.Constant):
            return np.array(terminal.values(), dtype=float)
        return self.layout_of(terminal).read_ghosted(terminal)

    def write(self, terminal: Terminal, ghosted: Array) -> None:
        if isinstance(terminal, fd.Constant):
            terminal.dat.data[...] = ghosted.reshape(terminal.dat.data_ro.shape)
        else:
            self.layout_of(terminal).write(terminal, ghosted)

    def install(self, given: Mapping[Terminal, Array]) -> None:
        """Write controls, data or previous values into the user's coefficients."""
        for terminal, values in given.items():
            self.write(terminal, values)
        self.lowering.make_whole(given)

    def entities(
        self,
        kind: str,
        subdomains: tuple[Marker, ...] = ("otherwise",),
        named: tuple = (),
        mesh: fd.MeshGeometry | None = None,
    ) -> Entities:
        key = (mesh or self.mesh, kind, subdomains, named if "otherwise" in subdomains else ())
        if key not in self._entities:
            try:
                found = Entities.of(*key)
            except LookupError as error:
                raise InputError(f"a form integrates over a subdomain that the mesh lacks: {error}") from error
            self._entities[key] = found if found.mesh is self.mesh else self._hosted(found)
        return self._entities[key]

    def _hosted(self, entities: Entities) -> Entities:
        """Those of another mesh take the weight of the nearest cell that this rank owns."""
        cells = self.entities("cell")
        hosts, guests = (own.centres(self.layout_of(own.mesh.coordinates)) for own in (cells, entities))
        shared = slice(min(hosts.shape[1], guests.shape[1]))
        nearest = KDTree(hosts[:, shared]).query(guests[:, shared])[1]
        tables = (cells.dofs(self.cells, n)[nearest].repeat(entities.sides, axis=1) for n in range(len(self.states)))
        return replace(entities, given={(self.cells, number): table for number, table in enumerate(tables)})

    def _owned(self, entities: Entities, owner: int) -> Entities:
        """The same entities, with the same tables, in another equation's sample."""
        return self._entities.setdefault((entities, owner), replace(entities, owner=owner)) if owner else entities

    def depends(self, equation: CompiledEquation, variables: Iterable[Terminal]) -> bool:
        """Whether an equation's residual holds any of the variables."""
        return any(v is self.mesh.coordinates or v in term.reads for v in variables for term in equation.residual)

    def mass_terms(self, function: fd.Function) -> list[Term]:
        """The mass matrix of a control's space."""
        if function not in self._masses:
            space = function.function_space()
            mesh = mesh_of(function)
            self._masses[function] = [
                Term(ufl.Form([integral]), self.entities(integral.integral_type(), mesh=mesh), 0)
                for integral in mass_form(fd.TrialFunction(space), fd.TestFunction(space), mesh).integrals()
            ]
        return self._masses[function]

    def state_mass_terms(self, equation: CompiledEquation) -> list[Term]:
        """Those of a residual whose Jacobian is the mass matrix."""
        if (state := equation.state) not in self._masses:
            with self.counters.doing(COMPILATION):
                form = mass_form(state, fd.TestFunction(state.function_space()), self.mesh)
                self._masses[state] = self._split_residual(form, OWN_RULES, equation)
        return self._masses[state]

    def assemble_plainly(self, form: ufl.Form, parameters: Mapping[str, Any] | None = None) -> Any:
        """By Firedrake's assembler. Its cache misses a change in the global parameters, so they are passed."""
        parameters = in_force(parameters) | dict(parameters or {})
        key = (id(form), repr(parameters))
        if key in self._assemblers:
            return self._assemblers[key][1]()
        with self.counters.doing(COMPILATION), self._notice.waiting():
            assemble = plain_assembly(form, parameters or None)
            self._assemblers[key] = (form, assemble)  # keeps the form, and so its id
            return assemble()

    def present_geometry(self) -> dict[Terminal, Array]:
        return {self.mesh.coordinates: self.read(self.mesh.coordinates)}

    def _split_residual(
        self, form: ufl.Form, parameters: Mapping[str, Any] | None, equation: CompiledEquation
    ) -> list[Term]:
        terms = [
            with_stencils(Term(alone, self._owned(entities, equation.number), index, equation), self._matrices)
            for index, block in by_test_field(without_points(form)).items()
            for alone, entities in self._split(block, parameters)
        ]
        whole = [self._at_points(integral, 0, equation) for integral in point_integrals(form)]
        return terms + [term for own in whole for term in points.by_test_field(own)]

    def _split_functional(self, form: ufl.Form, index: int) -> list[Term]:
        pieces = self._split(expand_derivatives(without_points(form)), None)
        terms = [Term(alone, self._owned(entities, self._last_read(alone)), index) for alone, entities in pieces]
        terms = [with_stencils(term, self._matrices) for term in terms]
        return terms + [self._at_points(integral, index) for integral in point_integrals(form)]

    def _at_points(
        self, integral: ufl.Integral, index: int, equation: CompiledEquation | None = None
    ) -> points.PointTerm:
        places = integral.ufl_domain()
        expression, data = points.at_points(integral)
        expression = expand_derivatives(self.lowering.lowered(expression))
        owner = self._last_read(expression) if equation is None else equation.number
        entities = self._owned(Entities.at_points(places), owner)
        return points.PointTerm(expression, entities, index, equation, points=places, data=data)

    def _last_read(self, form: ufl.Form | Expr) -> int:
        meanings = self.transfers.meanings
        reads = {meanings[own].function if own in meanings else own for own in terminals(form)}
        return max((number for number, state in enumerate(self.states) if state in reads), default=0)

    def _split(self, form: ufl.Form, parameters: Mapping[str, Any] | None) -> list[tuple[ufl.Form, Entities]]:
        if not isinstance(form, ufl.Form):
            return []
        integrals = with_fixed_rules(form, parameters)
        pieces = []
        for integral in integrals:
            kind = integral.integral_type()
            mesh = integral.ufl_domain()
            alike = [other for other in integrals if other.integral_type() == kind and other.ufl_domain() is mesh]
            named = {name for other in alike for name in other.subdomain_id()} - {"otherwise"}
            entities = self.entities(kind, integral.subdomain_id(), tuple(sorted(named)), mesh)
            alone = ufl.Form([integral.reconstruct(subdomain_id="everywhere")])
            pieces.append((self.lowering.lowered(alone), entities))
        return pieces

    def kernels(self, term: Term, by: Terminal | None = None, *, adjoint: bool = False) -> list[Kernel]:
        """The kernels of a term, or of its derivative `by` a variable; with `adjoint` for its test function."""
        if (by, adjoint) not in term.kernels:
            if by is None or by is self.mesh.coordinates or by in term.reads:
                with self.counters.doing(COMPILATION), self._notice.waiting():
                    term.kernels[by, adjoint] = self._compile(term, by, adjoint)
            else:
                term.kernels[by, adjoint] = []
        return term.kernels[by, adjoint]

    def _compile(self, term: Term, by: Terminal | None, adjoint: bool) -> list[Kernel]:
        form = term.against_adjoint() if adjoint else term.form
        if by is None:
            return term.compile(form)
        if by in self.directions:
            return self._by_constant(term, form, by, adjoint)
        if by is self.mesh.coordinates and not term.has_shape_derivative():
            moving = [k for k in self.kernels(term, adjoint=adjoint) if any(s.terminal is by for s in k.sources)]
            return [DifferencedKernel(kernel, by, term.entities.sides) for kernel in moving]
        return term.compile_derivative(form, by)

    def _by_constant(self, term: Term, form: ufl.Form, by: Terminal | None, adjoint: bool) -> list[Kernel]:
        # One kernel serves all of a term's constants, however many there are.
        if ("constants", adjoint) not in term.kernels:
            present = {key: direction for key, direction in self.directions.items() if key in term.reads}
            term.kernels["constants", adjoint] = term.compile(along_constants(form, present, term.entities.mesh))
        direction = self.directions[by]
        shared = term.kernels["constants", adjoint]
        return [ComponentKernel(k, direction) for k in shared if any(s.terminal is direction for s in k.sources)]
