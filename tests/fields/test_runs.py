"""Fields and free shapes on two ranks, after a kill, and as a plugin."""

import json
import os
import runpy
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom.api.driver import Optimization
from fdrom.runs.checkpoint import Checkpoints
from fdrom.runs.manifest import read_manifest
from fdrom_topology import TopologyOptions, topology
from field_cases import shaft
from processes import FDROM, fdrom_command, ranks_of, run, start

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def serial():
    script = runpy.run_path(str(HERE / "on_ranks.py"))
    return {"optima": script["optima"](), "held": script["held"]()}


def test_two_ranks_reach_the_same_optima_and_each_holds_half(serial, tmp_path):
    run([sys.executable, "-m", "mpi4py", HERE / "on_ranks.py", "found.json"], tmp_path, ranks=2)
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["optima"] == approx(serial["optima"], rel=1e-5)
    assert (np.divide(found["held"], serial["held"]) < 0.6).all()


def steps_kept(folder):
    with suppress(FileNotFoundError):
        return json.loads((folder / "checkpoint.json").read_text())["content"]["history"]
    return []


@pytest.mark.parametrize(("case", "steps", "name"), [("layout", 28, "a layout"), ("shape", 4, "a shape")])
def test_one_rank_goes_on_after_two_were_killed(serial, tmp_path, case, steps, name):
    folder, script = tmp_path / "run", HERE / "chosen_script.py"
    endless = ["--set", "optimality_tolerance=1e-14"]
    process = start([*FDROM, "run", script, "--out", folder, *endless], tmp_path, ranks=2, env={"CASE": case})
    while len(steps_kept(folder)) < steps:
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.01)
    for number in [*ranks_of(process), process.pid]:
        with suppress(ProcessLookupError):
            os.kill(number, signal.SIGKILL)
    process.communicate()
    before = steps_kept(folder)
    fdrom_command("resume", folder, "--set", "optimality_tolerance=1e-6", cwd=tmp_path, env={"CASE": case})
    result = fdrom.load(folder)
    assert [row.objective for row in result.history[: len(before)]] == [row["objective"] for row in before]
    assert result.method == "pqn" and result.objective == approx(serial["optima"][name], rel=1e-4)


@pytest.mark.parametrize("stored", ["format1_edge", "format3_edge"])
def test_a_checkpoint_of_an_earlier_release_resumes(stored):
    """Format 1 has all of a boundary control, and no limit on distortion. Both have a factor on the optimality."""
    folder, build = HERE.parent / "data" / stored, runpy.run_path(str(HERE / "released_script.py"))["build"]
    snapshot = Checkpoints(folder, problem := build()).read(read_manifest(folder))
    resumed = Optimization(problem, None, "eqp", fdrom.Options()).run(None, snapshot)
    assert (len(snapshot.x), len(resumed.controls), resumed.history[1]) == (7 + 25, 49 + 25, snapshot.history[1])
    assert resumed.converged and resumed.objective == approx(fdrom.minimize(build()).objective, rel=1e-6)


def test_a_small_free_shape_goes_on_with_the_method_of_its_checkpoint(tmp_path):
    """Earlier releases ran every free shape by `pqn`."""
    first = Optimization(problem := shaft(UnitSquareMesh(6, 6), (2, 4)), "pqn", "auto", fdrom.Options(max_iterations=3))
    first.keep = Checkpoints(tmp_path, problem).write
    first.run(None)
    snapshot = Checkpoints(tmp_path, problem := shaft(UnitSquareMesh(6, 6), (2, 4))).read(read_manifest(tmp_path))
    resumed = Optimization(problem, None, "auto", fdrom.Options()).run(None, snapshot)
    fresh = fdrom.minimize(shaft(UnitSquareMesh(6, 6), (2, 4)))
    assert (resumed.method, resumed.status, fresh.method, fresh.status) == ("pqn", "converged", "sqp", "converged")
    assert resumed.objective == approx(fresh.objective, rel=1e-4)


def test_a_checkpoint_of_a_control_on_more_boundaries_is_refused(tmp_path):
    def build(sides):
        V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
        u, v, g = Function(V), TestFunction(V), Function(V)
        F, bcs = inner(grad(u), grad(v)) * dx, DirichletBC(V, g, sides)
        return fdrom.Problem(F, u, bcs=bcs, objective=(u - 2) ** 2 * dx, controls=fdrom.Control(g))

    first = Optimization(problem := build((1, 2)), None, "eqp", fdrom.Options(max_iterations=1))
    first.keep = Checkpoints(tmp_path, problem).write
    first.run(None)
    assert len(Checkpoints(tmp_path, build((1, 2))).read(read_manifest(tmp_path)).x) == 14
    with pytest.raises(fdrom.InputError, match="it has other controls"):
        Checkpoints(tmp_path, build(1)).read(read_manifest(tmp_path))


def test_the_plugins_report_shows_the_design(tmp_path):
    fdrom_command("run", "topology", "--set", "cells=12", "--out", "run", cwd=tmp_path)
    assert "design.png" in (tmp_path / "run" / "report.html").read_text()
    result = fdrom.load(tmp_path / "run")
    assert result.method == "pqn" and result.objective < result.initial_objective / 4


def test_a_solid_cantilever_bends_as_beam_theory_says():
    """Timoshenko's tip deflection, 4 L³ + 1.2 · 2.6 L for a unit square section. The load's edge adds a little."""
    for options in (TopologyOptions(cells=20), TopologyOptions(case="cantilever3d", cells=10)):
        study = topology(options)
        study.problem.controls[0].coefficient.assign(1)
        assert fdrom.solve(study.problem)[0] == approx(4 * 8 + 3.12 * 2, rel=0.1)
        assert study.files()["design.png"].axes


def test_a_projected_heat_sink_meets_its_volume_and_is_sharper_than_its_filter():
    problem = topology(TopologyOptions(case="heat_sink", cells=24, sharpness=8)).problem
    result = fdrom.minimize(problem, optimality_tolerance=1e-3)
    density = fdrom.smooth_projection(problem.states[0], 8.0)
    assert result.converged and result.history[-1].stage == 3 and assemble(density * dx(degree=3)) == approx(0.3)
    sharp, smooth = (assemble(own * (1 - own) * dx(degree=3)) for own in (density, problem.states[0]))
    assert sharp < smooth / 2
