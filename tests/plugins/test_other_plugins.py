"""The shipped plugins' demos, and plugins from an outside package."""

import sys

import numpy as np
import pytest
from firedrake import *

import fdrom
from fdrom.runs.build import build
from fdrom.runs.case import read_case
from fdrom_elastic import BracketOptions, bracket
from fdrom_elastic.solid import LENGTH, POISSON, SIDE, YOUNG
from fdrom_flow import ObstacleOptions, WakeOptions, obstacle, wake
from fdrom_flow.stream import BODY
from fdrom_heat import HeatOptions, OvenOptions, heat, oven
from processes import ROOT, fdrom_command, run


@pytest.mark.parametrize(
    ("name", "smaller"), [("heat", {"zones": 3}), ("obstacle", {"waves": 3}), ("bracket", {"stations": 3})]
)
def test_a_demo_reaches_scipys_optimum(name, smaller):
    problem = build(read_case(ROOT / "demos" / f"{name}.toml").changed(smaller | {"refine": 0})).problem
    with problem.restoring():
        theirs = fdrom.minimize(problem, "slsqp", baseline={"whiten": True})
    assert fdrom.check(problem, pyadjoint=False).passed
    ours = fdrom.minimize(problem)
    assert ours.converged and theirs.converged and ours.counts.full_solves <= 10
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.multipliers[0] != 0


def test_the_plate_loses_the_heat_that_it_gets():
    problem = heat(HeatOptions(refine=0))
    fdrom.solve(problem)
    temperature, cooling = problem.state, problem.controls[0].coefficient
    assert assemble((cooling * (temperature - 300) + 0.9 * 5.67e-8 * (temperature**4 - 300**4)) * dx) == pytest.approx(
        200
    )


def test_a_cylinder_has_its_known_drag():
    # About 2.05 at Re = 20 in an open stream; a boundary at eight diameters adds some.
    assert 2.05 < fdrom.solve(obstacle(ObstacleOptions(waves=1, refine=0)))[0] < 2.35


def test_a_light_load_bends_the_bracket_as_a_beam():
    compliance, volume = fdrom.solve(bracket(BracketOptions(load=1.0, stations=1, refine=0)))
    timoshenko = 4 * LENGTH**3 / (YOUNG * SIDE**4) + 1.2 * LENGTH * 2 * (1 + POISSON) / (YOUNG * SIDE**2)
    assert (compliance, volume) == (pytest.approx(timoshenko, rel=0.12), pytest.approx(1))


OUTSIDE = {
    "pyproject.toml": """
[project]
name = "outside"
version = "1"
[project.entry-points."fdrom.plugins"]
rod = "rod:rod"
broken = "broken:plugin"
[tool.setuptools]
py-modules = ["rod", "broken"]
""",
    "broken.py": "raise RuntimeError('out of order')",
    "rod.py": '''
from dataclasses import dataclass
import fdrom

@dataclass(frozen=True)
class Options:
    level: float = 2.0

def rod(options: Options):
    """A rod."""
    from firedrake import Constant, Function, FunctionSpace, TestFunction, UnitIntervalMesh, dx
    u, mu = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0)), Constant(1.0)
    residual, objective = (u - mu**3) * TestFunction(u.function_space()) * dx, (u - Constant(options.level)) ** 2 * dx
    problem = fdrom.Problem(residual, u, objective=objective, controls=fdrom.Control(mu))
    return fdrom.Study(problem, lambda: {"mu.txt": str(float(mu)), "../escape.txt": ""})
''',
}


def test_an_outside_package_adds_a_plugin_and_a_broken_one_harms_no_other(tmp_path):
    (tmp_path / "package").mkdir()
    for name, text in OUTSIDE.items():
        (tmp_path / "package" / name).write_text(text)
    run([sys.executable, "-m", "pip", "install", "--no-build-isolation", "--target", "site", "./package"], tmp_path)
    settings = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    listing = fdrom_command("list", **settings)
    assert "rod: A rod.\n  level=2.0" in listing and "out of order" in listing and "mach=0.5" in listing
    assert "out of order" in fdrom_command("run", "broken", status=2, **settings)
    assert "not a plain file name" in fdrom_command("run", "rod", "--set", "level=8", "--out", "out", **settings)
    assert np.loadtxt(tmp_path / "out" / "mu.txt") == pytest.approx(2, rel=1e-5)
    assert fdrom.load(tmp_path / "out").options["level"] == 8 and not (tmp_path / "escape.txt").exists()


def test_the_oven_keeps_its_limit_and_reaches_slsqps_optimum():
    study = oven(OvenOptions(refine=-2, steps=12, knots=4))
    with study.problem.restoring():
        theirs = fdrom.minimize(study.problem, "slsqp", optimality_tolerance=1e-5)
    ours = fdrom.minimize(study.problem)
    assert ours.converged and theirs.converged and ours.counts.full_solves <= 6 and ours.multipliers[0] > 0
    assert (ours.objective, ours.constraints[0]) == pytest.approx((theirs.objective, 0.95), rel=1e-6)
    assert list(study.files()) == ["temperature.png"]


def test_the_wake_sheds_vortices_at_their_known_rate_and_forces_calm_it():
    study, lifts = wake(WakeOptions(refine=-1, steps=40, knots=5)), []
    problem = study.problem
    with problem.restoring():
        fdrom.solve(
            problem,
            each_step=lambda n, t: lifts.append(assemble(problem.state[2] * FacetNormal(problem.mesh)[1] * ds(BODY))),
        )
    turns = problem.time.times[1:-1][np.diff(np.sign(lifts)) != 0]
    # The Strouhal number is 0.165 in an open stream; a boundary at eight diameters and a coarse mesh move it.
    assert 0.14 < 1 / (2 * np.diff(turns).mean()) < 0.19
    result = fdrom.minimize(problem, max_iterations=4)
    assert result.objective < 0.9 * result.initial_objective and all(row.basis_size for row in result.history[1:])
    assert list(study.files()) == ["vorticity.png"]


def test_a_bending_beam_takes_whole_newton_steps_though_the_first_raises_the_residual():
    problem = bracket(BracketOptions(stations=1))
    with problem.restoring():
        solve(problem.residual == 0, problem.state, problem.bcs)
        expected = assemble(problem.objective)
    assert fdrom.solve(problem)[0] == pytest.approx(expected, rel=1e-7)
    counts = problem.forms.counters.counts
    assert counts["rescued_solves"] == 1 and counts["linear_solves"] <= 10  # pseudo-time takes 26
