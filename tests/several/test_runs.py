"""Several equations and sensors from the command line: checkpoints, ParaView and the report."""

import json
import re
import shutil
from pathlib import Path

import pytest
from pytest import approx

import fdrom
from processes import fdrom_command
from scripts import Taping, parts_and_gradients_at_sensors

SCRIPT = Path(__file__).with_name("named_script.py")
HEAT = '<b>"Wärme" & co'
ONE_STEP = ("--set", "max_iterations=1", "--set", "reduction.steps=0")


@pytest.fixture(scope="module")
def halted(tmp_path_factory):
    """Two ranks take one step."""
    folder = tmp_path_factory.mktemp("halted")
    fdrom_command("run", SCRIPT, "--out", folder, *ONE_STEP, cwd=folder, status=1, ranks=2)
    return folder


def resumed(halted, folder, **settings):
    shutil.copytree(halted, folder)
    return fdrom_command("resume", folder, "--force", "--set", "max_iterations=50", cwd=folder.parent, **settings)


@pytest.fixture(scope="module")
def finished(halted, tmp_path_factory):
    resumed(halted, folder := tmp_path_factory.mktemp("finished") / "run")
    return folder


def test_one_rank_goes_on_from_two_to_pyadjoints_optimum(halted, finished):
    before, result = fdrom.load(halted), fdrom.load(finished)
    assert [row.objective for row in result.history[:2]] == [row.objective for row in before.history]
    assert result.objective == approx(Taping(parts_and_gradients_at_sensors).optimum(), rel=1e-6)


def test_resume_refuses_a_change_in_a_later_equation(halted, tmp_path):
    assert "residual" in resumed(halted, tmp_path / "run", status=2, env={"OTHER_HEAT": "1"})


def test_paraview_has_each_state_under_its_name(finished):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(finished / re.search(r'file="(.*?)"', (finished / "fields.pvd").read_text())[1]))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    arrays = {data.GetArrayName(number): data.GetArray(number) for number in range(data.GetNumberOfArrays())}
    assert set(arrays) == {"flow_0", "flow_1", HEAT, "weights_flow", f"weights_{HEAT}"}
    assert arrays["flow_0"].GetNumberOfComponents() == 3 and arrays[HEAT].GetRange()[1] > 0


def test_the_report_lists_the_equations_as_text(finished):
    page = (finished / "report.html").read_text()
    assert "<td>&lt;b&gt;&#34;Wärme&#34; &amp; co</td><td>&lt;i&gt;heat&lt;/i&gt;</td><td>flow</td>" in page
    assert [row["unknowns"] for row in json.loads((finished / "extras.json").read_text())["equations"]] == [187, 25]


def test_a_damaged_table_of_equations_is_refused(finished, tmp_path):
    extras = shutil.copytree(finished, tmp_path / "run") / "extras.json"
    extras.write_text(extras.read_text().replace('"unknowns": 25', '"unknowns": "25"'))
    assert "extras.json is damaged" in fdrom_command("report", extras.parent, cwd=tmp_path, status=2)
