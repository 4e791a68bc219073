"""The airfoil with shocks: its flow, its least drag, several conditions, and the verification."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fdrom
from airfoil_meshes import write_mesh
from fdrom.base.settings import flatten, updated
from fdrom.runs.case import read_case
from fdrom_euler import AirfoilOptions, airfoil, bezier, physics, read_airfoil
from fdrom_euler.approach import solved
from fdrom_euler.coordinates import surfaces
from fdrom_euler.flow import Flow
from fdrom_euler.generate import Grading, generate
from fdrom_euler.limits import derivative_rows
from fdrom_euler.wing import Notes, Wing
from processes import fdrom_command

COARSE = Grading(16, 50.0, 1 / 12, 0.5, 0.7, (0.3, 0.5))
CRUDE = Grading(8, 10.0, 1 / 6, 1, 1, (0.3, 0.5))
CASE = {"objective": "drag", "mach": 0.8, "alpha": 1.25}


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr("fdrom_euler.wing.TRANSONIC", COARSE)


def flow_of(**options):
    wing = Wing(AirfoilOptions(**CASE | options), True, Notes())
    return wing, Flow(wing.mesh, wing.options, shocks=True)


def test_a_naca0012_has_the_published_forces():
    """Those of Vassberg and Jameson, J. Aircraft 47 (2010), in free air."""
    drag, lift = solved(*flow_of(), "it")
    assert (drag, lift) == (approx(0.0225, rel=0.03), approx(0.352, rel=0.05))


@pytest.mark.long
def test_degree_two_on_a_refined_mesh_is_reached_from_a_free_stream_and_keeps_the_enthalpy(coarse):
    wing, flow = flow_of(degree=2, refine=1)
    assert solved(wing, flow, "it") == approx((0.0225, 0.352), rel=0.15)
    enthalpy = (flow.state[3] + physics.pressure(flow.state)) / flow.state[0]
    assert assemble(enthalpy * flow.wall) / assemble(1 * flow.wall) == approx(2.5 + 0.32, rel=1e-3)


def test_the_derivatives_are_right_with_a_shock_and_a_free_angle(coarse):
    options = AirfoilOptions(**CASE, controls=4, free_alpha=True, max_bending=None, thickness_ratio=None)
    report = fdrom.check(airfoil.build(options).problem, pyadjoint=False)
    assert report.passed, str(report)


def test_the_least_drag_keeps_the_lift_the_area_and_a_sound_section(coarse, tmp_path):
    study = airfoil.build(AirfoilOptions(**CASE, controls=8))
    start = dict(zip(study.problem.constraint_names, fdrom.solve(study.problem)[1:], strict=True))
    result = fdrom.minimize(study.problem)
    end = dict(zip(result.constraint_names, result.constraints, strict=True))
    assert result.converged and result.objective < result.initial_objective / 2
    assert (end["lift"], end["area"]) == approx((start["lift"], start["area"]), rel=1e-6)
    (tmp_path / "best.dat").write_text(study.files()["airfoil.dat"])
    upper, lower = surfaces(read_airfoil(tmp_path / "best.dat"))
    x = upper[(upper[:, 0] > 0.02) & (upper[:, 0] < 0.95), 0]
    thickness = np.interp(x, *upper.T) - np.interp(x, *lower.T)
    for side, sign in ((upper, 1), (lower, -1)):
        assert sign * np.interp(0.02, *side.T) > 0.68 * bezier.section("naca0012").thickness(np.array([0.02]))[0] / 2
    assert (thickness > 0.68 * bezier.section("naca0012").thickness(x)).all()


def test_the_limits_on_the_section_read_its_heights_and_curvatures(coarse):
    wing, _ = flow_of()
    amplitudes, nodes = np.random.default_rng(0).uniform(-0.01, 0.01, 18), wing.domain.nodes
    forms = wing.domain.height_sums(np.array(derivative_rows(nodes, 0.4, False)))
    wing.move(amplitudes)
    x = 0.4 + np.array([-1e-3, 0, 1e-3])
    y = wing.start.height(x, False) + bezier.bernstein(10, x)[:, 1:-1] @ amplitudes[9:]
    assert assemble(forms[0]) == approx(y[1], abs=1e-6)
    assert assemble(forms[1]) == approx(np.diff(y, 2)[0] / 1e-6, rel=0.01)


def test_several_conditions_at_given_lifts_on_two_ranks_resumed_on_one_and_verified(tmp_path):
    write_mesh(tmp_path / "wing.su2", generate(bezier.section("naca0012"), 0, CRUDE), "su2")
    (tmp_path / "case.toml").write_text(
        'plugin = "airfoil"\n[options]\nobjective = "drag"\nmesh = "wing.su2"\ncontrols = 6\nverify = true\n'
        "mach = [0.76, 0.78]\nlift = [0.4, 0.35]\nweights = [3, 1]\n"
    )
    cut_short = ["--set", "max_full_solves=6", "--out", "run"]
    fdrom_command("run", "case.toml", *cut_short, cwd=tmp_path, ranks=2, status=1)
    early = fdrom.load(tmp_path / "run").verified
    fdrom_command("resume", "run", "--force", "--set", "max_full_solves=160", cwd=tmp_path)
    result, verified = fdrom.load(tmp_path / "run"), json.loads((tmp_path / "run/result.json").read_text())["verified"]
    own, values = verified["in_the_run"], dict(zip(result.constraint_names, result.constraints, strict=True))
    assert len(result.controls) == 8 and (values["lift_1"], values["lift_2"]) == approx((0.4, 0.35), abs=1e-6)
    assert (own["initial_drag"], own["drag"]) == approx((result.initial_objective, result.objective), rel=1e-5)
    assert verified["drag"] == approx(0.75 * verified["drag_1"] + 0.25 * verified["drag_2"])
    assert all(verified[f"drag_{n}"] < verified[f"initial_drag_{n}"] < own[f"initial_drag_{n}"] for n in (1, 2))
    assert early["initial_drag"] == approx(verified["initial_drag"], rel=1e-5)
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("<td>initial lift 2</td>", "verified_mach_2.png", "drag_rise.png"))
    rise = np.loadtxt(tmp_path / "run" / "drag_rise.csv", delimiter=",", skiprows=1)
    assert rise[np.isclose(rise[:, 0], 0.78), 1:][0] == approx([own["initial_drag_2"], own["drag_2"]], rel=1e-4)


def test_a_released_run_with_an_equation_for_each_condition_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "format3_conditions", tmp_path / "run")
    before = json.loads((tmp_path / "run" / "checkpoint.json").read_text())["content"]["history"]
    fdrom_command("resume", "run", "--set", "max_iterations=100", cwd=tmp_path)
    result = fdrom.load(tmp_path / "run")
    assert [row.objective for row in result.history[:3]] == [row["objective"] for row in before]
    values = dict(zip(result.constraint_names, result.constraints, strict=True))
    assert result.converged and (values["lift_1"], values["lift_2"]) == approx((0.4, 0.35), abs=1e-6)
    assert 0.75 * values["drag_1"] + 0.25 * values["drag_2"] == approx(result.objective)


def test_a_target_is_matched_at_several_conditions(monkeypatch):
    monkeypatch.setattr("fdrom_euler.wing.EVEN", CRUDE)
    options = AirfoilOptions(mach=(0.3, 0.5), alpha=(3, 1), degree=1, drag_ratio=None, target="naca2412")
    result = fdrom.minimize(airfoil.build(options).problem)
    alone = [dataclasses.replace(options, mach=own.mach, alpha=own.alpha) for own in options.conditions]
    misses = result.scenarios["quantities"][0]
    assert misses["before"] == approx([fdrom.solve(airfoil.build(own).problem)[0] for own in alone])
    assert result.converged and (np.array(misses["after"]) < 0.01 * np.array(misses["before"])).all()


def test_a_condition_that_cannot_be_solved_is_named(monkeypatch):
    monkeypatch.setattr("fdrom_euler.wing.TRANSONIC", CRUDE)
    with pytest.raises(fdrom.SolveError, match=r"condition 2 \(Mach 0.8 and a lift of 3\).*less lift"):
        airfoil.build(AirfoilOptions(objective="drag", mach=(0.7, 0.8), alpha=(1, 17), lift=(0.2, 3)))


def test_a_target_with_a_shock_is_matched_without_being_told(coarse):
    study = airfoil.build(AirfoilOptions(mach=0.85, degree=1, controls=4, drag_ratio=None, target="naca2412"))
    assert any("shocks are captured" in note for note in study.notes)
    result = fdrom.minimize(study.problem, max_full_solves=8)
    assert result.objective < result.initial_objective / 2


@given(st.lists(st.floats(0.05, 0.99), min_size=1, max_size=6, unique=True), st.sampled_from([",", " , "]))
def test_a_list_of_mach_numbers_reads_back(machs, comma):
    options = updated(AirfoilOptions(), {"mach": comma.join(map(repr, machs)), "objective": "drag"})
    assert [condition.mach for condition in options.conditions] == machs
    assert sum(condition.weight for condition in options.conditions) == approx(1)
    assert updated(AirfoilOptions(), json.loads(json.dumps(flatten(options)))) == options


def test_the_degree_follows_the_objective_unless_it_is_set():
    drag = updated(AirfoilOptions(), {"objective": "drag"})
    assert (AirfoilOptions().degree, drag.degree, AirfoilOptions(objective="drag", degree=2).degree) == (2, 1, 2)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("mach = [0.7, 0.8]\nalpha = [1, 2, 3]", "alpha has 3 entries and mach has 2"),
        ("mach = []", "mach is an empty list"),
        ('mach = "0,8"', "mach must be at least 0.05, not 0.0"),
        ('mach = [0.7, "fast"]', "mach must be a finite number or a list"),
        ("mach = [0.7, 0.7]", "two conditions are the same"),
        ("weights = 0", "weights must be above 0"),
        ("lift = 0.5\nmin_lift = 0.6", "outside min_lift"),
        ("lift = 0.5\nlift_ratio = 1", "either lift or lift_ratio"),
        ('objective = "drag"\ntarget = "naca2412"', "target has no meaning with objective=drag"),
        ("max_bending = 2", "max_bending has no meaning with objective=match"),
    ],
)
def test_bad_conditions_are_named(tmp_path, lines, words):
    (tmp_path / "case.toml").write_text(f'plugin = "airfoil"\n[options]\n{lines}\n')
    with pytest.raises(fdrom.InputError, match=words):
        read_case(tmp_path / "case.toml")
