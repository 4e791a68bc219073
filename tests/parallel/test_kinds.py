"""A run that is stopped resumes, writes its report, and ends where an unbroken one does."""

import runpy
from pathlib import Path

import pytest
from pytest import approx

import fdrom
from fdrom.cli import main
from other_meshes import steady
from processes import fdrom_command

SCRIPT = Path(__file__).with_name("kinds.py")


@pytest.mark.parametrize("kind", ["replayed", "stages", "meshes"])
def test_a_kind_works_on_two_ranks_and_resumes_on_one(kind, tmp_path, monkeypatch, real_costs):
    monkeypatch.setenv("KIND", kind)
    expected = fdrom.minimize(runpy.run_path(str(SCRIPT))["problem"])
    settings = {"cwd": tmp_path, "env": {"KIND": kind}}
    fdrom_command("run", SCRIPT, "--out", "run", "--set", "max_iterations=1", status=1, ranks=2, **settings)
    halted = fdrom.load(tmp_path / "run")
    assert halted.history[1].objective == approx(expected.history[1].objective, rel=1e-5)
    fdrom_command("resume", "run", "--force", "--set", "max_iterations=100", **settings)
    result = fdrom.load(tmp_path / "run")
    assert result.converged and result.objective == approx(expected.objective, rel=1e-7)
    assert kind != "stages" or halted.controls.argsort().tolist() == [1, 2, 0]  # as its sensors want
    assert "image/png" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize("limits", [(9, 8), (8, 9)])
def test_a_run_resumes_whatever_the_dense_limit_has_become(limits, tmp_path, monkeypatch):
    """It has nine controls."""
    monkeypatch.setenv("KIND", "meshes")
    first, second = (f"--set=dense_limit={limit}" for limit in limits)
    assert main(["run", str(SCRIPT), "--out", str(tmp_path), "--set=max_iterations=1", first]) == 1
    assert main(["resume", str(tmp_path), "--force", "--set=max_iterations=100", second]) == 0
    assert fdrom.load(tmp_path).objective == approx(fdrom.minimize(steady()).objective, rel=1e-7)
