import json
import sys
from pathlib import Path

import pytest

from processes import fdrom_command, finish, start


def optima(folder, ranks, *flags):
    command = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), "optima.json", *flags]
    finish(start(command, folder, ranks), timeout=1500)  # run alone, it compiles nearly every form of the suite
    return json.loads((folder / "optima.json").read_text())


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return optima(tmp_path_factory.mktemp("serial"), 1)


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_optima_and_a_sample_match_the_serial_ones(serial, tmp_path, ranks):
    assert optima(tmp_path, ranks) == pytest.approx(serial, rel=1e-8, abs=0)


def test_three_ranks_with_unequal_shares_match_one(serial, tmp_path):
    found = optima(tmp_path, 3, "--one-equation")
    assert "many controls" in found and found == pytest.approx({name: serial[name] for name in found}, rel=1e-8, abs=0)


def test_a_bad_file_is_reported_once(tmp_path):
    (tmp_path / "bad.dat").write_text("no numbers")
    output = fdrom_command("run", "airfoil", "--set", "start=bad.dat", cwd=tmp_path, status=2, ranks=2)
    assert output.count("bad.dat, line 1") == 1


def test_a_script_that_fails_on_one_rank_does_not_hang(tmp_path):
    (tmp_path / "lopsided.py").write_text(
        "from mpi4py.MPI import COMM_WORLD\n1 / (1 - COMM_WORLD.rank)\nCOMM_WORLD.allgather(0)\n"
    )
    assert "ZeroDivisionError" in fdrom_command("run", "lopsided.py", cwd=tmp_path, status=2, ranks=2)
