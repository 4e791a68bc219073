"""`laplace`: the Gaussian that the Hessian at the optimum gives."""

from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from fdrom.api import summary
from fdrom.api.cross_check import hold_against_firedrake
from fdrom.api.error_bars.by_control import ByControl, Key, Value
from fdrom.api.error_bars.centred import centred, checked_output, say
from fdrom.api.error_bars.doubts import doubts_of_a_prediction, doubts_of_the_gaussian
from fdrom.api.error_bars.outputs import check_same_unknowns
from fdrom.api.gaussian_field import blocks, generator
from fdrom.api.problem import Problem, check_is_problem
from fdrom.api.result import Counts
from fdrom.base.hints import called_as
from fdrom.base.interrupts import Interrupts
from fdrom.models.full.solver import FullModel
from fdrom.models.posterior.likelihood import Likelihood
from fdrom.models.posterior.spectrum import LANCZOS
from fdrom.pde.trajectory import Trajectory
from fdrom.statement import validate
from fdrom.statement.scenarios import Quantity
from fdrom.statement.spaces import Terminal
from fdrom.statement.validate_priors import check_all_have_priors


class Prediction(NamedTuple):
    value: float
    deviation: float


class Laplace:
    """Laplace's Gaussian about the optimum.

    `eigenvalues` are those of the data's Hessian against the prior's, the largest first. Each above one is a direction
    that the data fix better than the prior does. `doubts` say why the bars should not be trusted; without any, it is
    `reliable`. A control is given by its coefficient, its `Control` or its name.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood, doubts: list[str]) -> None:
        system = likelihood.system
        self._problem = problem
        self._gaussian = likelihood.gaussian
        self._controls = system.controls
        self._by_control = ByControl(problem, system.controls)
        self._state = likelihood.centre.u
        eigenvalues = self._gaussian.eigenvalues
        is_complete = len(eigenvalues) == len(self._gaussian.centre)
        self.eigenvalues = eigenvalues if is_complete else eigenvalues[np.abs(eigenvalues) > LANCZOS.negligible]
        self.doubts = doubts
        self.counts = Counts(system.counts)
        self.seconds = system.counters.seconds

    @property
    def reliable(self) -> bool:
        return not self.doubts

    @no_annotations
    def mean(self, control: Key) -> Value:
        """The optimum, in the form of `deviation`."""
        return self._by_control.value(control, self._gaussian.centre, label="mean")

    @no_annotations
    def deviation(self, control: Key) -> Value:
        """A `Function` for a whole field, with that of each node. Otherwise a number, or an array like the entries."""
        return self._by_control.value(control, self._gaussian.deviations, is_change=True, label="deviation")

    @no_annotations
    def predict(self, x: Quantity) -> Prediction:
        """The value of a form, a `Functional` or an `over_time` at the optimum, and its deviation to first order.

        The data in the equations are read as they are now, so a fit can predict the answer to another load. Sixteen
        full solves test it. If it is far from linear, a warning says so, and joins the `doubts`.
        """
        problem = self._problem
        asked = problem.restated(checked_output(problem, x, "what is predicted"), problem.scenarios)
        validate.check_restated(asked, problem)
        centre = self._gaussian.centre
        with asked.restoring():
            self._controls.instant.install(self._controls.at(0, centre))
            with Trajectory(asked, has_priors=False) as system:
                check_same_unknowns(system, centre, "what is predicted")
                model = FullModel(system)
                point = model.start(centre, self._state)
                hold_against_firedrake(point, "at the optimum")
                deviation = self._gaussian.deviation_along(point.gradients[0])
                doubts = doubts_of_a_prediction(point, model, self._gaussian, deviation)
        self.doubts += [doubt for doubt in doubts if doubt not in self.doubts]
        say(problem, doubts)
        return Prediction(point.objective, deviation)

    @no_annotations
    def draw(self, count: int, seed: int = 0) -> dict[Terminal, list[Any]]:
        """A list of draws for each control's coefficient, as `Scenarios` takes them."""
        random = generator(seed)
        centre = self._gaussian.centre
        drawn = [self._gaussian.drawn(random.standard_normal((size, len(centre)))).changes for size in blocks(count)]
        return self._by_control.entries(centre + np.concatenate(drawn))

    def table(self) -> summary.Rows:
        """As text, with a header."""
        gaussian = self._gaussian
        return [["control", "optimum", "deviation"], *self._by_control.rows(gaussian.centre, gaussian.deviations)]

    def __repr__(self) -> str:
        gaussian = self._gaussian
        header, *rows = self.table()
        fixed = f"the data fix {np.count_nonzero(self.eigenvalues > 1):,} directions of {len(gaussian.centre):,}"
        table = summary.printed(header, rows)
        return "\n".join([*self.doubts, f"Laplace's Gaussian, {self.seconds:.3g} s: {fixed}.", "", table])


@called_as("fdrom.laplace(problem)")
def laplace(problem: Problem, *, seed: int = 0) -> Laplace:
    """The Gaussian approximation of the posterior, about the present controls, which must be the optimum.

    The objective must be minus the log-likelihood, and every control needs a prior. An optimum that a bound or a
    constraint holds is refused. A few full solves test the Gaussian, and a warning says if it is far off.
    """
    check_is_problem(problem, "laplace")
    check_all_have_priors(problem, "laplace")
    random = generator(seed)
    with Interrupts(problem.comm) as interrupts, centred(problem, "laplace", random, interrupts.poll) as likelihood:
        found = Laplace(problem, likelihood, doubts_of_the_gaussian(likelihood, random))
    say(problem, found.doubts)
    return found
