"""Many controls of time steps are spread over the ranks, and a run takes the same steps as on one."""

import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

from processes import run

SCRIPT = Path(__file__).with_name("in_time.py")


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("in_time")


@pytest.fixture(scope="module")
def serial(script, folder):
    return script.runs() | {"halted": script.halt(folder / "one")}


@pytest.fixture(scope="module")
def spread(serial, folder):
    run([sys.executable, "-m", "mpi4py", SCRIPT, folder], folder, ranks=2)
    return json.loads((folder / "found.json").read_text())


def test_two_ranks_take_the_first_steps_of_one_and_reach_its_optimum(serial, spread):
    """The scales come from rough tangents, and conjugate gradients that are cut short magnify round-off."""
    for name, expected in serial.items():
        objectives = spread[name]["objectives"]
        assert objectives[:3] == approx(expected["objectives"][:3], rel=1e-3), name
        assert not expected["converged"] or objectives[-1] == approx(expected["objectives"][-1], rel=1e-6), name


def test_the_low_rank_hessian_has_the_same_random_vectors_on_any_partition(serial, spread):
    """They span only a part of these controls, so that others would give another step."""
    objectives = serial["halted"]["objectives"]
    assert 0 < spread["halted"]["rank"] == serial["halted"]["rank"] < serial["halted"]["held"][0] / 2
    assert objectives[-1] < objectives[0] and spread["halted"]["objectives"] == approx(objectives, rel=1e-7)


def test_each_rank_holds_only_its_share(serial, spread):
    for name, expected in serial.items():
        assert [sum(spread[name]["held"])] == expected["held"], name
    assert max(spread["halted"]["held"]) < 0.55 * serial["halted"]["held"][0]
    assert spread["no field"]["held"] == [6, 0]
    assert min(spread["rows in blocks"]["held"]) <= 7 < max(spread["rows in blocks"]["held"])


def test_a_checkpoint_resumes_on_another_number_of_ranks(script, folder, serial, spread):
    on_one = script.resume(folder / "several")["objectives"]
    on_two = spread["resumed"]["objectives"]
    assert on_one[:3] == spread["halted"]["objectives"]
    assert on_two[:3] == serial["halted"]["objectives"]
    assert on_one == approx(on_two, rel=1e-5) and on_one[3] < on_one[2] < on_one[0]


def test_a_checkpoint_of_an_earlier_release_resumes(script, serial, spread):
    stored = script.read_manifest(script.RELEASED)["history"]
    for found in (script.resume_the_release(), spread["released"]):
        assert found["objectives"][:3] == [row["objective"] for row in stored]
        assert found["objectives"][-1] == approx(serial["a field with knots"]["objectives"][-1], rel=1e-6)
