"""Real processes, real signals, and a disk that really refuses."""

import json
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

import fdrom
from processes import FDROM, fdrom_command, finish, ranks_of, start

SCRIPT = Path(__file__).with_name("slow_script.py")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    fdrom_command("run", SCRIPT, "--out", folder, cwd=folder)
    return fdrom.load(folder)


def started(folder, until, ranks=1, **env):
    process = start([*FDROM, "run", SCRIPT, "--out", folder], folder.parent, ranks, {"SLOW": "1"} | env)
    assert any(until in line for line in process.stdout)
    return process


def resumes_to(folder, expected, **settings):
    fdrom_command("resume", folder, cwd=folder.parent, **settings)
    result = fdrom.load(folder)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.counts.full_solves <= expected.counts.full_solves + 2
    assert [row.iteration for row in result.history] == list(range(len(result.history)))
    return result


@pytest.mark.parametrize(
    ("number", "until", "ranks"),
    [
        (signal.SIGINT, "1  objective", 1),
        (signal.SIGTERM, "2  objective", 2),
        (signal.SIGKILL, "1  objective", 3),
        (signal.SIGKILL, "Writing", 1),
    ],
)
def test_a_stopped_run_resumes_to_the_same_optimum(undisturbed, tmp_path, number, until, ranks):
    process = started(tmp_path / "out", until)
    process.send_signal(number)
    output = finish(process, -9 if number == signal.SIGKILL else 1)
    assert number == signal.SIGKILL or ("fdrom resume" in output and "Traceback" not in output)
    assert not (tmp_path / "out" / "result.json").exists()
    resumes_to(tmp_path / "out", undisturbed, ranks=ranks)


def test_an_interrupt_on_one_rank_stops_all_and_a_field_resumes_on_another_partition(tmp_path):
    fdrom_command("run", SCRIPT, "--out", "whole", cwd=tmp_path, env={"FIELD": "1"})
    process = started(tmp_path / "out", "2  objective", ranks=2, FIELD="1")
    os.kill(ranks_of(process)[-1], signal.SIGINT)
    assert finish(process, 1, timeout=60).count("fdrom: interrupted") == 1
    expected = fdrom.load(tmp_path / "whole")
    assert resumes_to(tmp_path / "out", expected, env={"FIELD": "1"}).controls == pytest.approx(
        expected.controls, abs=1e-3
    )


def test_two_runs_cannot_share_a_folder_and_a_full_disk_leaves_the_checkpoint_whole(undisturbed, tmp_path):
    folder = tmp_path / "out"
    process = started(folder, "1  objective")
    process.send_signal(signal.SIGSTOP)
    try:
        assert "another run" in fdrom_command("run", SCRIPT, "--out", folder, "--force", cwd=tmp_path, status=2)
        assert "another run" in fdrom_command("resume", folder, cwd=tmp_path, status=2)
        before = (folder / "checkpoint.json").read_bytes()
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    finally:
        process.send_signal(signal.SIGCONT)
    assert "cannot write" in finish(process, 1)
    assert (folder / "checkpoint.json").read_bytes() == before
    resumes_to(folder, undisturbed)


def test_a_damaged_newer_or_foreign_checkpoint_is_refused(tmp_path):
    fdrom_command("run", SCRIPT, "--out", "good", "--set", "max_iterations=1", cwd=tmp_path, status=1)
    (tmp_path / "good" / "result.json").unlink()
    record = json.loads((tmp_path / "good" / "checkpoint.json").read_text())
    values, points = record["content"]["files"]
    damages = [
        ("checkpoint.json", json.dumps(record | {"format": record["format"] + 1}), "upgrade fdrom"),
        ("checkpoint.json", json.dumps(record).replace('"iteration": 1', '"iteration": 7'), "checksum"),
        ("checkpoint.json", "{", "damaged"),
        ("run.json", '{"format": 1}', "damaged"),
        (values, "PK", "checksum"),
        (points, "PK", "checksum"),
    ]
    for number, (name, text, message) in enumerate(damages):
        folder = shutil.copytree(tmp_path / "good", tmp_path / str(number))
        (folder / name).write_text(text)
        assert message in fdrom_command("resume", folder, cwd=tmp_path, status=2)
    assert "another mesh" in fdrom_command("resume", "good", cwd=tmp_path, status=2, env={"CELLS": "9"})


def test_a_report_that_cannot_be_drawn_does_not_cost_the_result(undisturbed, tmp_path):
    failing = "import fdrom.api.plots\nfdrom.api.plots.convergence = None\n"
    (tmp_path / "script.py").write_text(SCRIPT.read_text() + failing)
    assert "The report could not be written" in fdrom_command("run", "script.py", "--out", "out", cwd=tmp_path)
    assert fdrom.load(tmp_path / "out").objective == pytest.approx(undisturbed.objective)
