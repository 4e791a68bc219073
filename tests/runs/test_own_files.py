"""fdrom replaces and removes only the files that it wrote, and resumes only the problem that it stored."""

import errno
import fcntl
import json
import os
import shutil
import string
import sys
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdrom
from fdrom.runs.folder import Folder
from fdrom.runs.owned_files import LIST, RUN_RECORDS, OwnedFiles
from processes import fdrom_command, start

ROD = """
from firedrake import *
import fdrom

V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
u, v, k, load = Function(V), TestFunction(V), Constant(1), Constant(1.0)
F = (u.dx(0) * v.dx(0) + (u**3 - load * k) * v) * dx
problem = fdrom.Problem(F, u, bcs=DirichletBC(V, 0, 1), objective=(u - 2) ** 2 * dx, controls=fdrom.Control(k))
"""
PLUGIN = """
import dataclasses

@dataclasses.dataclass(frozen=True)
class Options:
    pass

def build(options: Options):
    return fdrom.Study(problem, lambda: {"profile.txt": "the earlier optimum"})
"""
HOLD_WITHOUT_FLOCK = """
import fcntl, pathlib, sys, time
from fdrom.runs.folder import Folder

def refuse(*_):
    raise OSError(int(sys.argv[1]), "no locks here")

fcntl.flock = refuse
folder = Folder(pathlib.Path("."))
print("held", flush=True)
time.sleep(60)
"""
MINE = "my own data"
FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"


@pytest.fixture
def here(tmp_path):
    (tmp_path / "rod.py").write_text(ROD)
    return tmp_path


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(MINE)


def are_intact(folder, names):
    return all((folder / name).read_text() == MINE for name in names)


def test_a_users_files_stay_with_and_without_force(here):
    names = ["checkpoint/mine.npz", "history.csv", "report.html", "fields.pvd", "fields/notes.vtu", "inputs/mesh.msh"]
    put(here / "out", names)
    for extra in ([], ["--force"]):
        fdrom_command("run", "rod.py", "--out", "out", *extra, cwd=here)
        assert are_intact(here / "out", names) and fdrom.load(here / "out").converged
    assert sorted(file.name for file in (here / "out").glob("history*")) == ["history-2.csv", "history.csv"]


def test_a_users_file_with_a_name_that_fdrom_needs_is_refused(here):
    put(here / "out", ["result.json"])
    assert "not written by fdrom" in fdrom_command("run", "rod.py", "--out", "out", "--force", cwd=here, status=2)
    assert are_intact(here / "out", ["result.json"])


def test_force_removes_all_of_the_earlier_run_but_what_the_user_edited(here):
    (here / "fin.py").write_text(ROD + PLUGIN)
    (here / "fin-1.dist-info").mkdir()
    (here / "fin-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: fin\nVersion: 1\n")
    (here / "fin-1.dist-info/entry_points.txt").write_text("[fdrom.plugins]\nfin = fin:build\n")
    fdrom_command("run", "fin", "--out", "out", cwd=here, env={"PYTHONPATH": str(here)})
    assert (here / "out/profile.txt").exists()
    put(here / "out", ["notes.txt", "history.csv"])
    fdrom_command("run", "rod.py", "--out", "out", "--force", cwd=here)
    assert not (here / "out/profile.txt").exists() and are_intact(here / "out", ["notes.txt", "history.csv"])


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_in_a_folder_without_a_list_only_the_records_are_replaced(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "out")
    put(folder, ["notes.txt", "checkpoint/mine.npz", "compare.json"])
    others = {name: data for name, data in contents(folder).items() if name not in RUN_RECORDS}
    OwnedFiles(folder).remove_all()
    left = contents(folder)
    assert left.pop(LIST) and left == others and {"history.csv", "notes.txt", "checkpoint/mine.npz"} <= set(left)
    assert OwnedFiles(folder).write("history.csv", "new") == "history-2.csv"


@pytest.mark.parametrize("name", ["result.json", "compare.json"])
def test_a_record_without_a_list_needs_force_and_then_gives_way(tmp_path, name):
    result = fdrom.load(FORMAT_1).to_record()
    record = result if name == "result.json" else {"sqp/eqp": result | {"goals": [], "repeats": [1.0]}}
    (tmp_path / name).write_text(json.dumps(record))
    with closing(Folder(tmp_path)) as folder:
        with pytest.raises(fdrom.InputError, match="holds a result"):
            folder.refuse_to_overwrite([name], force=False)
        folder.refuse_to_overwrite([name], force=True)
    assert OwnedFiles(tmp_path).write(name, "{}") == name


NAMES = st.lists(st.text(string.ascii_lowercase[:2], min_size=1, max_size=2).map("{}.csv".format), max_size=4)


@given(NAMES, NAMES, NAMES)
def test_whatever_is_written_and_cleared_the_users_files_are_all_that_is_left(tmp_path_factory, before, ours, after):
    folder = tmp_path_factory.mktemp("folder")
    put(folder, before)
    for name in ours:
        assert (folder / OwnedFiles(folder).write(name, "ours")).read_text() == "ours"
    put(folder, after)
    OwnedFiles(folder).remove_all()
    assert {file.name for file in folder.iterdir()} == {LIST, *before, *after} and are_intact(folder, before + after)


def test_a_list_cannot_name_a_file_outside_its_folder(tmp_path):
    put(tmp_path, ["outside.txt", "out/inside.txt"])
    (tmp_path / "out" / LIST).write_text('{"format": 1, "files": {"../outside.txt": ["any"]}}')
    OwnedFiles(tmp_path / "out").remove_all()
    assert are_intact(tmp_path, ["outside.txt", "out/inside.txt"])


@pytest.mark.parametrize(
    ("old", "new"),
    [("u**3", "5 * u"), ("(u - 2)", "(u - 3)"), ("V, 0, 1", "V, 0, 2"), ("Constant(1.0)", "Constant(1.5)")],
    ids=["residual", "objective", "boundary", "a coefficient's value"],
)
def test_resume_refuses_a_script_that_was_edited(here, old, new):
    fdrom_command("run", "rod.py", "--out", "out", "--set", "max_iterations=1", cwd=here, status=1)
    (here / "out/result.json").unlink()  # as if the run had been killed
    checkpoint = (here / "out/checkpoint.json").read_bytes()
    (here / "rod.py").write_text(ROD.replace(old, new))
    assert "changed" in fdrom_command("resume", "out", "--set", "max_iterations=50", cwd=here, status=2).lower()
    assert (here / "out/checkpoint.json").read_bytes() == checkpoint
    if old == "u**3":
        (here / "rod.py").write_text("# only a comment\n" + ROD)
        assert "changed" not in fdrom_command("resume", "out", cwd=here).lower()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_still_gives_a_folder_to_one_run(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    Folder(tmp_path).close()
    with start([sys.executable, "-c", HOLD_WITHOUT_FLOCK, number], tmp_path) as other:
        try:
            assert other.stdout.readline() == "held\n"
            with pytest.raises(fdrom.InputError, match=r"another run.*delete .*\.lock-holder"):
                Folder(tmp_path)
        finally:
            other.kill()
    assert (tmp_path / ".lock-holder").exists()
    Folder(tmp_path).close()
    assert not (tmp_path / ".lock-holder").exists()
