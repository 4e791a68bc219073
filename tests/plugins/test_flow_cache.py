"""A target's flow is solved once for the same inputs."""

import logging
import os
import resource

import numpy as np
import pytest

import fdrom
from fdrom_euler import AirfoilOptions, airfoil, cache

SMALL = {"degree": 1, "controls": 2}


@pytest.fixture
def built(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("FDROM_FLOW_CACHE", str(tmp_path / "flows"))
    caplog.set_level(logging.INFO, "fdrom")

    def build(**changes):
        """Whether a flow was solved; and all that the problem has of it."""
        caplog.clear()
        study = airfoil.build(AirfoilOptions(**SMALL | changes))
        found = (study.problem.state.dat.data_ro.tobytes(), [c.upper for c in study.problem.constraints], study.notes)
        return "Solving the flow" in caplog.text, found

    return build


def test_the_same_inputs_give_the_same_problem_without_a_solve(built, tmp_path):
    (is_first, first), (is_second, second) = built(lift=0.4), built(lift=0.4, controls=4)
    assert (is_first, is_second) == (True, False) and first == second
    (file,) = (tmp_path / "flows").iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:1000], whole[:5000] + b"12345678" + whole[5008:]):
        file.write_bytes(damaged)
        assert built(lift=0.4) == (True, first)


def test_each_input_has_its_own_flow_and_the_oldest_make_room(built, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 300_000)
    assert all(built(**changes)[0] for changes in ({}, {"mach": 0.4}, {"alpha": 1}, {"target": "naca2412"}))
    assert len(list((tmp_path / "flows").iterdir())) == 2 and not built(target="naca2412")[0]


def test_a_cache_that_is_off_or_cannot_be_written_costs_only_time(built, tmp_path, monkeypatch):
    (tmp_path / "flows").write_text("a file")
    first = built()
    monkeypatch.setenv("FDROM_FLOW_CACHE", "")
    assert first[0] and built() == first


def test_degree_one_gives_a_first_guess_for_the_start_which_is_cached_too(built, tmp_path):
    assert built(degree=2)[1] == built(degree=2)[1] and len(list((tmp_path / "flows").iterdir())) == 2
    problem = airfoil.build(AirfoilOptions(controls=2)).problem
    guess = problem.state.dat.data_ro.copy()
    fdrom.solve(problem, cross_check=False)
    assert problem.forms.counters.counts["factorizations"] == 1  # from the target's flow it takes two
    assert 0 < np.abs(problem.state.dat.data_ro - guess).mean() < 2e-3


def test_only_the_caches_own_files_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2000)
    theirs = ["flow-measured.npz", "flow-2-0.npz", f"flow-{'a' * 32}-0.npz.bak", "notes.partial"]
    ours = [f"flow-{'a' * 32}-11.npz", f"flow-{'a' * 32}-0.{'b' * 32}.partial"]  # the second as a kill leaves it
    for name in theirs + ours:
        (tmp_path / name).write_bytes(bytes(3000))
        os.utime(tmp_path / name, (0, 0))
    cache._write(new := tmp_path / f"flow-{'0' * 32}-0.npz", np.zeros(10), np.zeros(3))
    assert {path.name for path in tmp_path.iterdir()} == {*theirs, new.name}


def test_a_full_disk_leaves_the_cache_as_it_was(tmp_path):
    cache._write(file := tmp_path / f"flow-{'0' * 32}-0.npz", np.ones(10), np.zeros(3))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            cache._write(file, np.zeros(100_000), np.zeros(3))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [file] and cache._read(file, (10,))[0].tolist() == [1] * 10
