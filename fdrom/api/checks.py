"""`fdrom.check`: a problem's derivatives and element sums, each against something that does not share their code."""

from dataclasses import dataclass

import numpy as np
from pyadjoint import stop_annotating

from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.taped_gradients import NotComparable, taped_gradients
from fdrom.assembly.patch import Values
from fdrom.base import Array, Options, SolveError, stacked, total
from fdrom.base.rounding import EPSILON, HALF_PRECISION, ROUND_OFF
from fdrom.models.full.accuracy import PRECISION
from fdrom.models.full.differences import along
from fdrom.models.full.point import FullPoint
from fdrom.models.full.sizes import state_terms
from fdrom.models.full.solver import FullModel
from fdrom.models.model import ScaledModel
from fdrom.models.risk_rounds import RiskRounds
from fdrom.pde.equation_solver import EquationSolver
from fdrom.pde.instant import Instant
from fdrom.pde.system import System
from fdrom.pde.trajectory import Trajectory
from fdrom.statement.functionals import integrals_of
from fdrom.statement.problem import Statement
from fdrom.statement.surfaces import resolution, width


@dataclass(frozen=True)
class CheckRules:
    """Errors are relative, and values are in scaled units."""

    gradient_tolerance: float = 1e-6  # against pyadjoint, whose solves have errors of their own
    hessian_tolerance: float = 1e-2  # against differences of gradients, which are far longer than its own
    least_order: float = 1.9  # a right gradient gives two, and a wrong one gives one
    nudge: float = 1e-3  # the sums' distance from the solution, where the residual is mere round-off
    longest: float = 1e-2  # of a Taylor test's steps, in natural ones, so that the second order dominates
    ratio: int = 4  # of one step to the next; each takes a solve
    clear: int = 10  # the margin over its noise at which a remainder counts

    @property
    def steps(self) -> list[float]:
        """Down to the last one whose remainder is well clear of round-off."""
        steps = [self.longest]
        while (steps[-1] / self.ratio) ** 2 > self.clear**2 * ROUND_OFF:
            steps.append(steps[-1] / self.ratio)
        return steps


CHECK = CheckRules()


@dataclass(frozen=True)
class Finding:
    """`passed` is None for a check that does not apply."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class Report:
    findings: list[Finding]

    @property
    def passed(self) -> bool:
        return all(finding.passed is not False for finding in self.findings)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        words = {True: "passed", False: "FAILED", None: "skipped"}
        width = max(len(f.name) for f in self.findings)
        return "\n".join(f"{words[f.passed]:8}{f.name:{width}}  {f.detail}" for f in self.findings)


def check(problem: Problem, *, pyadjoint: bool = True) -> Report:
    """Test the derivatives at the present controls, which are left as they are. Returns `passed` and `findings`."""
    check_is_problem(problem, "check")
    with stop_annotating(), Trajectory(problem) as system:
        try:
            full = FullModel(system, every_gradient=True)
            point = full.start()
            RiskRounds(system.outputs, Options()).begin(point, [])
            point = full.with_new_smoothing(point)
            design = ScaledModel(full, point, "full", Options())
            findings = [finding for instant in point.solve.first_and_last() for finding in _sums(instant)]
            for number, control in enumerate(problem.controls):
                at = system.controls.groups[number].at
                findings += _taylor(problem, design, point, at, control.name or f"control {number}")
            return Report(findings + (_against_pyadjoint(system, design, point) if pyadjoint else []))
        finally:
            system.install(system.guess, system.controls.present)


def _within(name: str, error: float, tolerance: float) -> Finding:
    return Finding(name, bool(error <= tolerance), f"relative error {error:.1e} (at most {tolerance:g})")


def _sums(instant: Instant) -> list[Finding]:
    """Away from the solution, where the residual is not mere round-off."""
    system = instant.system
    random = np.random.default_rng(instant.system.comm.rank)
    u = instant.u * (1 + CHECK.nudge * random.random(len(instant.u)))
    system.install(u, instant.x, instant.given)
    problem = system.problem
    inputs = system.values(u, instant.x) | instant.given
    own = {piece.equation.state for state in problem.states for piece in system.forms.pieces[state]}
    stated = [stage for stage in system.stages if stage.equation.state in own]
    residuals = [_residual_error(system, stage, inputs, random) for stage in stated]
    shares = system.patch.integral_shares(inputs)
    # The integrals that fdrom adds for the cells' distortion are mere round-off on the first mesh.
    forms = {id(form) for output in problem.stated_outputs for form in integrals_of(output)}
    counted = [number for number in instant.counted if id(problem.summands[number].source) in forms]
    assembled = np.array([system.forms.assemble_plainly(form) for form in problem.integrals])
    integrals = _errors(system, shares, assembled)[counted]
    errors = {"residual": np.max(residuals), "functionals": integrals.max(initial=0.0)}
    return [
        _within(f"element sums of the {name}{instant.label}, against assemble", error, ROUND_OFF)
        for name, error in errors.items()
    ]


def _residual_error(system: System, stage: EquationSolver, inputs: Values, random: np.random.Generator) -> float:
    layout = stage.layout
    stated = stage.equation.stated
    jacobian = stage.solver.jacobian
    tests = random.random((layout.owned, 1))
    blocks = [layout.expand(tests) if other is stage else np.zeros((other.layout.size, 1)) for other in system.stages]
    residual = layout.read(system.forms.assemble_plainly(stated.residual, stated.form_compiler_parameters))
    # Round-off goes with the size of the terms that cancel in a residual, which the Jacobian shows.
    jacobian.update(inputs)
    cancelled = np.abs(jacobian.matrix.diagonal() * layout.read(stated.state)).sum()
    shares = system.patch.residual_shares(inputs, stacked(blocks))
    return float(_errors(system, shares, total(system.comm, residual @ tests), cancelled)[0])


def _errors(system: System, shares: Array, assembled: Array, cancelled: float = 0.0) -> Array:
    sums, sizes = total(system.comm, [shares.sum(axis=0), np.abs(shares).sum(axis=0) + cancelled])
    return np.abs(sums - assembled) / np.where(sizes > 0, sizes, 1.0)


def _names(problem: Statement) -> list[str]:
    return ["the objective", *problem.limit_names]


def _rows(problem: Statement) -> list[Array]:
    """Those of each of `_names` among the outputs."""
    return [np.zeros(1, int), *(1 + own for own in problem.limit_rows)]


def _taylor(problem: Statement, design: ScaledModel, point: FullPoint, at: slice, control: str) -> list[Finding]:
    limits = design.limits
    step = np.zeros(len(point.x))
    step[at] = np.random.default_rng(0).uniform(0.2, 1, len(step[at])) * design.scaling.step_scales[at]
    step *= np.where(limits.upper - point.x >= point.x - limits.lower, 1, -1)
    if design.is_dense:
        step /= np.sqrt(step @ design.metric.times(step))
    multipliers = np.ones(len(limits.floor))
    curvature, share, _ = along(point, step, multipliers)
    lengths = []
    near = []
    for length in share * np.array(CHECK.steps):
        x = point.x + length * step
        try:
            point.system.check_mesh(x)
            near.append(design.full.precisely_near(point, x, ROUND_OFF))
            lengths.append(length)
        except SolveError as error:
            failure = error
    if len(near) < 3:
        return [Finding(f"derivatives by {control}", False, f"the PDE cannot be solved nearby: {failure}")]
    remainders = np.abs([other.values - point.values - point.gradients @ (other.x - point.x) for other in near])
    noise = _noise(problem, point)
    findings = [
        _order(f"gradient of {name} by {control}", np.array(lengths), remainders[:, own].max(axis=1), noise[own].max())
        for name, own in zip(_names(problem), _rows(problem), strict=True)
    ]
    longer, shorter = ((near[k].gradients - point.gradients) @ step / lengths[k] for k in (-2, -1))
    change = shorter + (shorter - longer) * lengths[-1] / (lengths[-2] - lengths[-1])  # Richardson's extrapolation
    # Beside a smaller curvature, the gradients' own errors would fail.
    least_curvature = HALF_PRECISION / CHECK.steps[-2] / CHECK.hessian_tolerance
    miss = abs(change.sum() - curvature) / (np.abs(change).sum() + least_curvature)
    return [*findings, _within(f"Hessian by {control}, against differences", miss, CHECK.hessian_tolerance)]


def _noise(problem: Statement, point: FullPoint) -> Array:
    """That of each value. An offset in the state adds its last digit."""
    # Far from the origin, the nodes of a moved mesh are rounded visibly.
    rounding = resolution(problem.mesh) / width(problem.mesh) if problem.moves_its_mesh else 0.0
    of_the_state = EPSILON * state_terms(point)[0] / point.scales
    return max(ROUND_OFF, CHECK.clear * rounding) * (1 + np.abs(point.values) / CHECK.clear) + of_the_state


def _order(name: str, lengths: Array, remainders: Array, noise: float) -> Finding:
    """A wrong gradient shows as first order at the shortest steps, so those above round-off decide."""
    clear = np.flatnonzero(~(remainders <= CHECK.clear * noise + HALF_PRECISION * lengths))
    if len(clear) < 2:
        return Finding(name, True, f"Taylor remainder at round-off ({remainders.max():.0e})")
    well_clear = clear[remainders[clear] > CHECK.clear**2 * noise]
    *longer, last = (well_clear if len(well_clear) > 1 else clear)[-3:]
    # At one of the longer steps, the third order may cancel the second.
    order = float(np.max(np.log(remainders[longer] / remainders[last]) / np.log(lengths[longer] / lengths[last])))
    return Finding(name, order >= CHECK.least_order, f"Taylor order {order:.2f} (at least {CHECK.least_order})")


def _against_pyadjoint(system: Trajectory, design: ScaledModel, point: FullPoint) -> list[Finding]:
    if point.replayed:
        return [Finding("gradients, against pyadjoint", None, "they are pyadjoint's own")]
    if system.problem.time is not None:
        return [Finding("gradients, against pyadjoint", None, "only steady problems are compared")]
    # Each scenario takes a tape, so the first and the last stand for all.
    by_controls = np.array(point.integral_gradients)
    try:
        for instant in point.solve.first_and_last():
            instant.install()
            by_controls[point.time_integrals.places(instant.number)] = taped_gradients(system.step)
        theirs = point.by_integrals @ by_controls / point.scales[:, None]
        theirs[0] += system.priors.gradient(point.x) / point.scales[0]  # which the Taylor test alone checks
    except NotComparable as reason:
        return [Finding("gradients, against pyadjoint", None, str(reason))]
    misses, sizes = np.linalg.norm(np.array([theirs - point.gradients, theirs]) * design.scaling.step_scales, axis=2)
    least_gradient = PRECISION.tight / CHECK.gradient_tolerance  # at which the adjoints' errors would fail
    errors = misses / (sizes + least_gradient)
    return [
        _within(f"gradient of {name}, against pyadjoint", errors[own].max(), CHECK.gradient_tolerance)
        for name, own in zip(_names(system.problem), _rows(system.problem), strict=True)
    ]
