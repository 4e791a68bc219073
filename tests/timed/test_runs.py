"""Time steps from the command line: two ranks, resuming, ParaView and the report."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest
from pytest import approx

import fdrom
from processes import FDROM, fdrom_command, ranks_of, start
from timed_cases import field_with_knots_on_discontinuous_cells

SCRIPT = Path(__file__).with_name("named_script.py")


@pytest.fixture(scope="module")
def halted(tmp_path_factory):
    """Two ranks are killed after one step."""
    folder = tmp_path_factory.mktemp("halted")
    process = start([*FDROM, "run", SCRIPT, "--out", folder, "--set", "reduction.steps=0"], folder, 2, {"PAUSE": "1"})
    assert any("1  objective" in line for line in process.stdout)
    for rank in ranks_of(process):
        os.kill(rank, signal.SIGKILL)
    process.communicate(timeout=60)
    return folder


@pytest.fixture(scope="module")
def finished(halted, tmp_path_factory):
    folder = shutil.copytree(halted, tmp_path_factory.mktemp("finished") / "run")
    fdrom_command("resume", folder, cwd=folder.parent)
    return folder


def test_one_rank_goes_on_from_two_to_the_optimum(halted, finished):
    before, result = json.loads((halted / "checkpoint.json").read_text()), fdrom.load(finished)
    assert not (halted / "result.json").exists()
    assert [row.objective for row in result.history[:2]] == [row["objective"] for row in before["content"]["history"]]
    assert result.objective == approx(fdrom.minimize(field_with_knots_on_discontinuous_cells()).objective, rel=1e-6)


def test_paraview_has_every_step_from_the_initial_state_on(finished):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    frames, peaks = re.findall(r'timestep="(.*?)".*?file="(.*?)"', (finished / "fields.pvd").read_text()), []
    for _, name in frames:
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(finished / name))
        reader.Update()
        peaks.append(reader.GetOutput().GetPointData().GetArray("u").GetRange()[1])
    assert [float(time) for time, _ in frames] == [0, 0.25, 0.5, 0.75, 1]
    assert peaks[0] == 0 < peaks[1] < peaks[2]


def test_the_report_draws_the_signals_and_refuses_damaged_ones(finished, tmp_path):
    assert "<h2>Over time</h2>" in (finished / "report.html").read_text()
    file = shutil.copytree(finished, tmp_path / "run") / "result.json"
    record = json.loads(file.read_text())
    record["series"]["signals"][0]["size"] = 1000
    file.write_text(json.dumps(record))
    assert "are damaged" in fdrom_command("report", file.parent, cwd=tmp_path, status=2)
