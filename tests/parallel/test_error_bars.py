"""Error bars on a split mesh and on an ensemble, and in the report of a run that is killed."""

import json
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fdrom
from processes import FDROM, fdrom_command, finish, run, start

SCRIPT = Path(__file__).with_name("error_bars.py")


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


@pytest.fixture(scope="module")
def serial(script):
    return script["figures"]()


@pytest.mark.parametrize("members", [1, 2])
def test_two_ranks_find_what_one_does(members, serial, tmp_path):
    output = run([sys.executable, SCRIPT], tmp_path, ranks=2, env={"MEMBERS": str(members)})
    for figures in json.loads(output.partition("figures:")[2].splitlines()[0]):
        assert figures["sample"][0] and figures == {name: approx(serial[name], rel=1e-3) for name in figures}


def test_the_report_has_laplaces_bars(script, tmp_path):
    case = script["conductivity"]()
    fdrom.minimize(case.problem)
    value, deviation = fdrom.laplace(case.problem).predict(case.prediction)
    fdrom_command("run", SCRIPT, "--out", "run", cwd=tmp_path, ranks=2, env={"DRAWS": "0"})
    folder = tmp_path / "run"
    assert fdrom.load(folder).error_bars["predictions"] == [["<top>", approx(value, 1e-4), approx(deviation, 1e-3)]]
    report = (folder / "report.html").read_text()
    assert "<td>&lt;top&gt;</td>" in report and "eigenvalues of the data" in report and "posterior.png" in report
    assert "could not be written" not in (folder / "extras.json").read_text()
    assert b'Name="deviation of m"' in (folder / "fields" / "fields_0_0.vtu").read_bytes()


def test_killed_chains_go_on_with_two_ranks(script, tmp_path):
    case = script["conductivity"]()
    fdrom.minimize(case.problem)
    expected = fdrom.sample(case.problem, 800, outputs={"top": case.prediction})
    process = start([*FDROM, "run", SCRIPT, "--out", "run"], tmp_path, env={"DRAWS": "800"})
    while process.poll() is None and not (tmp_path / "run" / "draws.npz").exists():
        time.sleep(0.01)
    process.kill()
    finish(process, -9)
    with np.load(tmp_path / "run" / "draws.npz") as stored:
        first = stored["series"][:, 0]
    fdrom_command("resume", "run", cwd=tmp_path, ranks=2, env={"DRAWS": "800"})
    with np.load(tmp_path / "run" / "draws.npz") as stored:
        assert np.array_equal(stored["series"][:, 0], first) and stored["series"].all()
    ((_, value, deviation),) = fdrom.load(tmp_path / "run").error_bars["predictions"]
    assert value == approx(expected.outputs["top"].mean(), abs=4 * expected.error("top"))
    assert deviation == approx(expected.outputs["top"].std(), rel=0.2)
    assert "800 draws from the true posterior" in (tmp_path / "run" / "report.html").read_text()
