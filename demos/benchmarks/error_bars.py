"""Error bars of a conductivity: `error_bars.py [--cells N] [--draws N] [--repeats N] [--only laplace sample mesh]`."""

import argparse
import sys
import time

import firedrake.adjoint as pyadjoint
import numpy as np
from common import show
from firedrake import *
from sensed_plate import sensed_plate

import fdrom
from fdrom.models.posterior import shaping
from scenarios import LU


def taped(cells: int) -> fdrom.Problem:
    """Its values, gradients and Hessian products are pyadjoint's, with a solver object and our choice of LU."""
    plate = sensed_plate(cells)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        control = pyadjoint.Control(plate.m)
        equation = NonlinearVariationalProblem(plate.F, plate.u, plate.bcs)
        NonlinearVariationalSolver(equation, solver_parameters=LU | {"snes_type": "ksponly"}).solve()
        read = assemble(plate.sensors(plate.u))
        functional = pyadjoint.ReducedFunctional(assemble(plate.misfit_of(read)), control)
        pyadjoint.pause_annotation()
    return fdrom.from_pyadjoint(functional, replay=True, prior=plate.prior, solver_parameters=LU)


def fitted(problem: fdrom.Problem, method: str | None = None) -> tuple[fdrom.Result, fdrom.Laplace, np.ndarray]:
    """With the seconds of each call, from the clock."""
    began = time.perf_counter()
    result = fdrom.minimize(problem, method)
    between = time.perf_counter()
    gaussian = fdrom.laplace(problem)
    assert result.converged, result.message
    return result, gaussian, np.diff([began, between, time.perf_counter()])


def against_pyadjoint(cells: int, repeats: int) -> None:
    runs = {
        "fdrom": lambda size: fitted(sensed_plate(size).problem),
        "pyadjoint by auglag": lambda size: fitted(taped(size), "auglag"),
        "pyadjoint by pqn": lambda size: fitted(taped(size), "pqn"),
    }
    for run in runs.values():  # to compile the forms
        run(min(cells, 16))
    found = [{name: run(cells) for name, run in runs.items()} for _ in range(repeats)]
    seconds = {name: np.median([own[name][2] for own in found], axis=0) for name in runs}
    rows = [
        [
            name,
            f"{result.objective:.5f}",
            f"{result.counts.full_solves} in {seconds[name][0]:.3g} s",
            f"{len(gaussian.eigenvalues)} in {seconds[name][1]:.3g} s",
            f"{seconds[name].sum() / seconds['fdrom'].sum():.1f}×",
        ]
        for name, (result, gaussian, _) in found[0].items()
    ]
    show("The optimum and laplace", ["derivatives", "objective", "full solves", "rank", "time over ours"], rows)


def against_the_full_model(cells: int, count: int, repeats: int) -> None:
    """An effective size is noisy, so it is summed over the seeds."""
    plate = sensed_plate(cells)
    fdrom.minimize(plate.problem)
    fdrom.laplace(plate.problem).predict(plate.flux)  # to compile the forms
    rows = []
    rates = []
    usual = shaping.SHAPING
    for name, model, settings, draws in (
        ("the default", "auto", usual, count),
        ("the same on the full model", "full", usual, 2 * count),
        ("that from Laplace's own Gaussian", "full", shaping.Shaping(bends=0, shifts=0), 5 * count),
    ):
        shaping.SHAPING = settings
        runs = [
            fdrom.sample(plate.problem, draws, outputs={"flux": plate.flux}, model=model, seed=seed)
            for seed in range(repeats)
        ]
        size = sum(run.effective_size("flux") for run in runs)
        rates.append(size / sum(run.seconds for run in runs))
        fluxes = np.array([run.outputs["flux"] for run in runs])
        rows.append(
            [
                name,
                f"{repeats} × {draws:,}",
                f"{fluxes.mean():.3f} ± {fluxes.std():.3f}",
                f"{size:.0f}",
                f"{sum(run.counts.full_solves for run in runs) / size:.1f}",
                f"{rates[-1]:.3g}",
                f"{rates[0] / rates[-1]:.1f}×",
            ]
        )
        print(*rows[-1], flush=True)
    shaping.SHAPING = usual
    header = ["chain", "draws", "flux", "effective size", "full solves for each", "a second", "ours over it"]
    show("sample, with its warm-up", header, rows)


def on_finer_meshes(cells: int) -> None:
    rows = []
    for size in (cells // 2, cells, 2 * cells, 4 * cells):
        plate = sensed_plate(size)
        result, gaussian, _ = fitted(plate.problem)
        counts = [result.counts.full_solves, result.counts.linear_solves, len(gaussian.eigenvalues)]
        rows.append([f"{2 * size**2:,}", *counts, gaussian.counts.linear_solves])
    show("On finer meshes", ["cells", "full solves", "linear solves", "rank", "linear solves of laplace"], rows)


if __name__ == "__main__":
    parts = ["laplace", "sample", "mesh"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    if "laplace" in given.only:
        against_pyadjoint(given.cells, given.repeats)
    if "sample" in given.only:
        against_the_full_model(given.cells, given.draws, given.repeats)
    if "mesh" in given.only:
        on_finer_meshes(given.cells)
