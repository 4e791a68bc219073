"""Scenarios on a split mesh, and on an ensemble."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import dx
from pytest import approx

import fdrom
from processes import fdrom_command, run

SCRIPT = Path(__file__).with_name("scenarios.py")


@pytest.fixture(scope="module")
def serial():
    return runpy.run_path(str(SCRIPT))["figures"]()


@pytest.mark.parametrize("members", [1, 2])
def test_two_ranks_find_what_one_does(members, serial, tmp_path):
    output = run([sys.executable, SCRIPT], tmp_path, ranks=2, env={"MEMBERS": str(members)})
    assert serial["a failure"] == serial["check"] == [True] and all(own[0] for own in serial.values())
    for figures in json.loads(output.partition("figures:")[2].splitlines()[0]):
        assert figures == {name: approx(own, rel=1e-6) for name, own in serial.items()}


def test_an_ensemble_of_split_meshes_stops_and_one_rank_resumes(tmp_path):
    problem = runpy.run_path(str(SCRIPT), run_name="__fdrom__")["problem"]
    expected = fdrom.minimize(problem)
    ensemble = {"cwd": tmp_path, "ranks": 4, "env": {"MEMBERS": "2"}}
    fdrom_command("run", SCRIPT, "--out", "run", "--set", "max_iterations=1", status=1, **ensemble)
    halted = fdrom.load(tmp_path / "run")
    assert halted.counts.full_solves < 40 and halted.initial_objective == approx(expected.initial_objective, rel=0.01)
    fdrom_command("resume", "run", "--force", "--set", "max_iterations=100", cwd=tmp_path)
    result = fdrom.load(tmp_path / "run")
    assert result.converged and result.objective == approx(expected.objective, rel=1e-7)
    miss, heat = result.scenarios["quantities"]
    assert np.mean(miss["before"]) == approx(halted.initial_objective)
    assert heat["after"] == approx(fdrom.evaluate(problem, problem.state * dx), rel=1e-3)
    worst = ", ".join(map(str, np.argsort(heat["after"])[:-6:-1]))
    assert f"<td>{worst}</td>" in (tmp_path / "run" / "report.html").read_text()
    assert "could not be written" not in (tmp_path / "run" / "extras.json").read_text()
    assert b'Name="deviation of u"' in (tmp_path / "run" / "fields" / "fields_0.vtu").read_bytes()
