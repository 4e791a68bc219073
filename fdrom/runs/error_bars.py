"""The error bars of a run whose controls have priors: figures for its result, and fields for pictures and files."""

import logging
import signal
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd

from fdrom.api.error_bars.centred import checked_output
from fdrom.api.error_bars.chain_file import ChainFile
from fdrom.api.error_bars.draws import Draws
from fdrom.api.error_bars.laplace import Laplace, laplace
from fdrom.api.error_bars.sampling import Sampling
from fdrom.api.result import Result
from fdrom.base import FdromError, StorageError, on_root
from fdrom.runs.owned_files import OwnedFiles
from fdrom.runs.picture_settings import DRAWING
from fdrom.runs.registry import Study
from fdrom.runs.statistics import Named
from fdrom.statement.names import is_drawn
from fdrom.statement.validate_priors import check_all_have_priors

logger = logging.getLogger("fdrom")


class ErrorBars(NamedTuple):
    """`figures` become `Result.error_bars`."""

    figures: dict[str, Any]
    deviations: Named
    draws: Named


class ErrorBarsOfRun:
    """It checks what the study asks for before the optimization, so that a slip costs nothing."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.problem = problem = study.problem
        if study.predictions or study.draws:
            check_all_have_priors(problem, "a Study with predictions or draws")
        for name, x in study.predictions.items():
            checked_output(problem, x, f"the prediction {name!r}")
        self._sampling = Sampling(problem, study.draws, study.predictions) if study.draws else None

    def after(self, result: Result, path: Path) -> ErrorBars:
        """If there are none, the figures say why, and the run keeps its result."""
        if all(control.prior is None for control in self.problem.controls):
            return ErrorBars({}, [], [])
        try:
            if result.converged:
                return self._found(path)
            cause = "the run has not converged"
        except StorageError:
            raise
        except FdromError as error:
            cause = str(error)
        logger.warning("There are no error bars: %s.", cause)
        return ErrorBars({"doubts": [f"There are no error bars: {cause}."]}, [], [])

    def _found(self, path: Path) -> ErrorBars:
        problem = self.problem
        logger.info("Finding the error bars.")
        gaussian = laplace(problem)
        posterior: Laplace | Draws = gaussian
        if self._sampling is None:
            predictions = [[name, *gaussian.predict(x)] for name, x in self.study.predictions.items()]
        else:
            name = on_root(problem.comm, lambda: OwnedFiles(path).name_for("draws.npz"))
            file = ChainFile(path / name, lambda data: OwnedFiles(path).write(name, data))
            posterior = self._sampling.run(file, (signal.SIGINT, signal.SIGTERM))
            predictions = [[name, posterior.mean(name), posterior.deviation(name)] for name in posterior.outputs]
        figures = {
            "draws": self.study.draws,
            "eigenvalues": gaussian.eigenvalues.tolist(),
            "controls": posterior.table(),
            "predictions": [[name, float(value), float(deviation)] for name, value, deviation in predictions],
            "doubts": posterior.doubts,
        }
        return ErrorBars(figures, *self._fields(posterior))

    def _fields(self, posterior: Laplace | Draws) -> tuple[Named, Named]:
        problem = self.problem
        drawn = posterior.draw(DRAWING.draws)
        deviations: Named = []
        draws: Named = []
        for name, control in zip(problem.control_names, problem.controls, strict=True):
            if not (control.is_field and control.knots is None and is_drawn(control, problem.mesh)):
                continue
            deviations.append((f"deviation of {name}", posterior.deviation(control)))
            layout = problem.forms.layout_of(control.coefficient)
            for number, entry in enumerate(drawn[control.coefficient], start=1):
                draws.append((f"{name}, draw {number}", fd.Function(control.coefficient.function_space())))
                layout.write(draws[-1][1], entry.ravel())
        return deviations, draws
