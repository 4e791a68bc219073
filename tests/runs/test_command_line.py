import csv
import json
import re
import shutil
import sys
from pathlib import Path

import pytest

import fdrom
from processes import ROOT, fdrom_command, run

SCRIPT = Path(__file__).with_name("slow_script.py")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder / "fdrom-runs" / "slow_script-1", fdrom_command(
        "run", SCRIPT, "--model", "eqp", cwd=folder, env={"PYOP2_CACHE_DIR": str(folder / "cold")}
    )


def test_help_does_not_import_firedrake(tmp_path):
    output = run([sys.executable, "-X", "importtime", "-m", "fdrom", "--help"], tmp_path)
    assert "resume" in output and "argparse" in output
    assert "firedrake" not in output and "petsc" not in output


def test_a_run_fills_its_folder(finished):
    folder, output = finished
    record = json.loads((folder / "result.json").read_text())
    assert record["format"] == 1 and record["converged"] and "firedrake" in record["versions"]
    assert (
        record["initial_objective"] == record["history"][0]["objective"]
        and record["options"]["optimality_tolerance"] == 1e-6
    )
    with (folder / "history.csv").open() as file:
        assert [float(row["objective"]) for row in csv.DictReader(file)] == [
            row["objective"] for row in record["history"]
        ]
    assert len(re.findall(r"^ +\d+  objective", output, re.MULTILINE)) == len(record["history"])
    assert output.count("Compiling forms") == 1


def test_a_second_run_compiles_nothing(finished):
    cache = finished[0].parents[1] / "cold"
    before = set(cache.rglob("*"))
    fdrom_command("run", SCRIPT, "--model", "eqp", cwd=cache.parent, env={"PYOP2_CACHE_DIR": str(cache)})
    assert before and set(cache.rglob("*")) == before
    assert (finished[0].with_name("slow_script-2") / "result.json").exists()


def test_paraview_reads_the_optimum(finished):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(finished[0] / re.search(r'file="(.*?)"', (finished[0] / "fields.pvd").read_text())[1]))
    reader.Update()
    # The cells are all of one size, so the mean over their corners is the constraint's integral.
    assert vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("state")).mean() == pytest.approx(0.04)


def test_the_report_is_self_contained_escaped_and_can_be_redrawn(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "moved")
    page = (folder / "report.html").read_text()
    assert fdrom.load(folder).message in page
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3
    (folder / "report.html").unlink()
    fdrom_command("report", folder, cwd=tmp_path)
    assert (folder / "report.html").read_text() == page


def test_a_result_is_replaced_only_by_force_and_only_by_a_problem_that_stands(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "copy")
    before = (folder / "result.json").read_bytes()
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    assert "--force" in fdrom_command("run", SCRIPT, "--out", folder, cwd=tmp_path, status=2)
    assert "line 2" in fdrom_command("run", "broken.py", "--out", folder, "--force", cwd=tmp_path, status=2)
    assert "ended already" in fdrom_command("resume", folder, cwd=tmp_path)
    assert (folder / "result.json").read_bytes() == before
    fdrom_command("run", SCRIPT, "--out", folder, "--force", "--set", "max_iterations=1", cwd=tmp_path, status=1)
    assert fdrom.load(folder).status == "iteration limit"
    fdrom_command("resume", folder, "--force", "--set", "max_iterations=50", cwd=tmp_path)
    assert fdrom.load(folder).objective == pytest.approx(fdrom.load(finished[0]).objective, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run airfoyl", "did you mean 'airfoil'"),
        ("run airfoil --set mach", "KEY=VALUE"),
        ("run airfoil --set degree=4", "degree must be at most 3"),
        ("run airfoil --method newton", "unknown method"),
        ("run airfoil --out empty.py/out", "cannot write to the folder"),
        ("run missing.py", "No such file"),
        ("run empty.py", "must define `problem`"),
        ("resume nowhere", "no run to resume"),
        ("report nowhere", "cannot read"),
    ],
)
def test_bad_input_is_one_clear_message(tmp_path, arguments, message):
    (tmp_path / "empty.py").touch()
    output = fdrom_command(*arguments.split(), cwd=tmp_path, status=2)
    assert message in output and "Traceback" not in output


def test_check(tmp_path):
    output = fdrom_command("check", ROOT / "demos" / "conduction.py", cwd=tmp_path)
    assert re.search(r"passed +gradient of mean temperature, against pyadjoint", output)


def test_compare_gives_costs_and_lower_bounds(tmp_path):
    output = fdrom_command(
        "compare", SCRIPT, "--out", "out", "--repeats", "2", "--set", "max_full_solves=4", cwd=tmp_path
    )
    records = json.loads((tmp_path / "out" / "compare.json").read_text())
    assert list(records) == ["slsqp/full", "ipopt/full", "sqp/eqp", "sqp/auto"]
    assert records["sqp/auto"]["model"] == "full"
    assert len({record["initial_objective"] for record in records.values()}) == 1
    ours, theirs = records["sqp/eqp"], records["ipopt/full"]
    assert ours["converged"] and ours["goals"][-1]["reached"] and len(ours["repeats"]) == 2
    assert not theirs["goals"][-1]["reached"] and ">4 in >" in output
    assert (tmp_path / "out" / "compare.png").exists()


def test_stored_formats_of_the_first_release_still_open(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format1", tmp_path / "old")
    old = fdrom.load(folder)
    assert (old.status, old.counts.full_solves, len(old.history)) == ("iteration limit", 2, 2)
    fdrom_command("report", folder, cwd=tmp_path)
    fdrom_command("resume", folder, "--force", "--set", "max_iterations=50", cwd=tmp_path)
    assert fdrom.load(folder).history[:2] == old.history


def test_a_file_that_a_script_leaves_open_is_written_by_the_end(tmp_path):
    """The command line freezes the garbage collector as it exits."""
    (tmp_path / "helper.py").write_text("log = open('log.txt', 'w')\ndef note(text): log.write(text)")
    (tmp_path / "open.py").write_text("import helper\nhelper.note('kept')\nproblem = None")
    assert "must define `problem`" in fdrom_command("check", "open.py", cwd=tmp_path, status=2)
    assert (tmp_path / "log.txt").read_text() == "kept"
