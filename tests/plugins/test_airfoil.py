"""The airfoil plugin as a user runs it. These share one process, as they share their compiled forms."""

import sys

import numpy as np
import pytest
from firedrake import *

import fdrom
from airfoil_meshes import write_mesh
from fdrom_euler import AirfoilOptions, airfoil, bezier, physics, read_airfoil
from fdrom_euler.coordinates import read_pressure, selig_text, surfaces
from fdrom_euler.domain import FAR, WALL, Domain
from fdrom_euler.flow import Flow
from fdrom_euler.generate import Grading, generate
from fdrom_euler.mesh_files import read_mesh
from fdrom_euler.triangulation import signed_areas
from installs import run_installed, source_copy
from processes import ROOT, fdrom_command, run

NACA0012 = bezier.section("naca0012")


def flow_around(triangulation, **options):
    return Flow(Domain(triangulation, COMM_WORLD).mesh, AirfoilOptions(**options))


def lift_of(flow):
    return flow.solve().lift


@pytest.fixture(scope="module")
def coarse():
    return generate(NACA0012, 0)


def test_a_free_stream_is_kept_to_round_off(coarse):
    flow, rule = flow_around(coarse), {"degree": 5}
    measures = dx(**rule), dS(**rule), ds(7, **rule), ds((WALL, FAR), **rule)
    form = physics.residual(
        flow.state, TestFunction(flow.state.function_space()), FacetNormal(flow.mesh), flow.outside, *measures
    )
    without_wall = Form([integral for integral in form.integrals() if integral.subdomain_id() != 7])
    assert (
        np.abs(assemble(without_wall).dat.data_ro).max()
        < 1e-13
        < 1e-3
        < np.abs(assemble(flow.residual).dat.data_ro).max()
    )


def test_the_free_stream_has_its_mach_number(coarse):
    flow = flow_around(coarse, mach=0.4)
    mach = Function(FunctionSpace(flow.mesh, "DG", 0)).interpolate(physics.mach_number(flow.state))
    assert mach.dat.data_ro == pytest.approx(0.4)


def test_the_default_mesh_has_the_sections_area_and_thickness(coarse):
    flow = flow_around(coarse)
    assert 1000 <= len(coarse.cells) <= 1300
    assert assemble(flow.area) == pytest.approx(0.08171, abs=2e-5)  # the NACA polynomial's integral
    assert assemble(flow.thickness(0.3)) == pytest.approx(0.12, abs=2e-4)


@pytest.mark.long
def test_the_lift_of_a_naca0012_settles(coarse):
    flows = [flow_around(coarse), flow_around(generate(NACA0012, 1).refined(), solver="iterative")]
    lifts = [lift_of(flow) for flow in flows]
    assert all(0.255 < lift < 0.29 for lift in lifts)
    assert abs(lifts[1] - lifts[0]) < 0.01
    assert abs(assemble(flows[1].drag)) < assemble(flows[0].drag) / 2
    assert assemble(flows[1].moment) == pytest.approx(0, abs=0.005)  # thin-airfoil theory has none


@pytest.mark.parametrize("lift_ratio", [pytest.param(None, marks=pytest.mark.long), 1.01])
def test_the_papers_problems(lift_ratio):
    problem, results = airfoil.build(AirfoilOptions(lift_ratio=lift_ratio)).problem, {}
    for method, options in [("sqp", {}), ("auglag", {}), ("slsqp", {"baseline": {"whiten": True}})]:
        with problem.restoring():
            results[method] = result = fdrom.minimize(problem, method, **options)
        assert result.converged and result.optimality <= 1e-5 and result.violation <= 1e-6
    for method, most in [("sqp", 6), ("auglag", 25)]:
        result = results[method]
        assert result.counts.full_solves <= most
        assert 0 < max(row.sampled_fraction for row in result.history) <= 0.21
        assert abs(result.objective - results["slsqp"].objective) < 1e-6 * result.initial_objective
    papers = fdrom.minimize(problem, preset="paper")
    assert papers.converged and abs(papers.objective - results["sqp"].objective) < 1e-6 * papers.initial_objective
    assert 0 < max(row.sampled_fraction for row in papers.history) <= 0.25
    near = [row for row in papers.history if abs(row.objective - papers.objective) < 1e-4 * papers.initial_objective]
    assert min(row.full_solves for row in near if row.violation <= 1e-4) <= 12  # IPOPT takes over 35


def test_the_papers_preset_descends_and_the_derivatives_are_right():
    problem = airfoil.build(AirfoilOptions(controls=4)).problem
    report = fdrom.check(problem, pyadjoint=False)
    assert report.passed, str(report)
    result = fdrom.minimize(problem, preset="paper", max_iterations=8)
    assert result.objective < result.initial_objective / 2
    assert 0 < result.history[-1].sampled_fraction < 0.5


def test_a_pressure_design_meets_its_limits_and_its_files_read_back(tmp_path):
    fdrom_command("run", ROOT / "demos" / "airfoil_pressure.toml", "--out", "out", cwd=tmp_path)
    result, outline = fdrom.load(tmp_path / "out"), read_airfoil(tmp_path / "out" / "airfoil.dat")
    values, (upper, lower) = dict(zip(result.constraint_names, result.constraints, strict=True)), surfaces(outline)
    assert len(result.controls) == 12 and values["moment"] >= -0.07 - 1e-7 and values["lift"] >= 0.55 - 1e-7
    assert 0.13 <= (upper - lower)[:, 1].max() < 0.135
    assert np.trapezoid((upper - lower)[:, 1], upper[:, 0]) == pytest.approx(values["area"], rel=1e-3)
    upper, lower = read_pressure(tmp_path / "out" / "pressure.csv")
    assert np.trapezoid(lower[:, 1], lower[:, 0]) - np.trapezoid(upper[:, 1], upper[:, 0]) == pytest.approx(
        values["lift"], rel=0.02
    )
    assert (tmp_path / "out" / "report.html").read_text().count("data:image/png") == 8

    # Its pressure, as the target of another run, gives its shape back.
    options = AirfoilOptions(
        start="naca2412", controls=12, drag_ratio=None, target_pressure=str(tmp_path / "out" / "pressure.csv")
    )
    study = airfoil.build(options)
    assert fdrom.minimize(study.problem).converged
    (tmp_path / "again.dat").write_text(study.files()["airfoil.dat"])
    assert read_airfoil(tmp_path / "again.dat") == pytest.approx(outline, abs=2e-3)


def test_from_a_wheel_and_on_two_ranks_with_the_iterative_solver(tmp_path):
    run([sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", source_copy(tmp_path)], tmp_path)
    run_installed(*tmp_path.glob("fdrom-*.whl"), ["run", "airfoil", "--out", "one"], tmp_path)

    (tmp_path / "my wing.dat").write_text(selig_text(NACA0012.outline(), "<b>"))
    settings = ["--set", "solver=iterative", "--set", "start=my wing.dat", "--out", "two"]
    assert fdrom_command("run", "airfoil", *settings, cwd=tmp_path, ranks=2).count("fit my wing.dat to") == 1
    one, two = (fdrom.load(tmp_path / name) for name in ("one", "two"))
    assert abs(two.objective - one.objective) < 1e-8 * one.initial_objective
    assert (tmp_path / "one" / "report.html").exists()


def test_a_hopeless_flow_condition_gets_advice(monkeypatch):
    monkeypatch.setattr("fdrom_euler.wing.EVEN", Grading(24, 10.0, 1 / 24, 1, 1))
    with pytest.raises(fdrom.SolveError, match="Lower mach or alpha"):
        airfoil.build(AirfoilOptions(mach=0.9, alpha=15, shocks=False))


def test_a_bad_fit_is_a_warning(tmp_path, caplog):
    outline = NACA0012.outline()
    outline[:, 1] += 0.01 * np.exp(-(((outline[:, 0] - 0.5) / 0.02) ** 2))
    (tmp_path / "bump.dat").write_text(selig_text(outline, "bump"))
    with pytest.raises(fdrom.InputError, match="no file, and no known airfoil"):
        airfoil.build(AirfoilOptions(target=str(tmp_path / "bump.dat"), start="naca12"))
    assert [record.levelname for record in caplog.records if "bad fit" in record.message] == ["WARNING"]


@pytest.mark.parametrize("kind", ["su2", "2.2", "binary", "4.1"])
def test_a_mesh_file_gives_the_mesh_back(coarse, tmp_path, kind):
    path = write_mesh(tmp_path / ("mesh.su2" if kind == "su2" else "mesh.msh"), coarse, kind)
    read = read_mesh(path)
    assert read.points[read.wall] == pytest.approx(coarse.points[coarse.wall], abs=1e-9)
    assert read.wall_nodes == pytest.approx(coarse.wall_nodes, abs=2e-3)
    areas = [np.sort(np.abs(signed_areas(mesh.points, mesh.cells))) for mesh in (read, coarse)]
    assert areas[0] == pytest.approx(areas[1])

    with pytest.raises(fdrom.InputError, match="limit is 2,000,000"):
        read_mesh(path, refine=6)
    path.write_bytes(path.read_bytes()[:30000])
    with pytest.raises(fdrom.InputError, match="mesh.(su2|msh)"):
        read_mesh(path)
    with pytest.raises(fdrom.InputError, match="'tunnel_wall' is on the outer boundary"):
        read_mesh(write_mesh(path, coarse, kind, ("airfoil", "tunnel_wall")))


def test_a_design_on_a_mesh_file(coarse, tmp_path):
    problem = airfoil.build(AirfoilOptions(mesh=str(write_mesh(tmp_path / "mesh.su2", coarse, "su2")))).problem
    result = fdrom.minimize(problem)
    assert result.converged and result.objective < 1e-3 * result.initial_objective


def test_an_su2_files_angle_offset_is_added_to_alpha(coarse, tmp_path, caplog):
    path = write_mesh(tmp_path / "mesh.su2", coarse, "su2")
    small = {"mesh": str(path), "degree": 1, "controls": 2}
    plain = airfoil.build(AirfoilOptions(alpha=2, **small))
    path.write_text("AOA_OFFSET= 3.0\n" + path.read_text(encoding="utf-8-sig"))
    turned = airfoil.build(AirfoilOptions(alpha=-1, **small))
    assert turned.problem.state.dat.data_ro == pytest.approx(plain.problem.state.dat.data_ro)
    assert "added to alpha" in caplog.text and "AOA_OFFSET" in " ".join(turned.notes)
    with pytest.raises(fdrom.InputError, match="add up to over 20"):
        airfoil.build(AirfoilOptions(alpha=18, **small))


def test_public_meshes_hold_a_naca0012(public_data):
    for path in [*public_data.glob("*.su2"), *public_data.glob("*.msh")]:
        assert assemble(flow_around(read_mesh(path)).area) == pytest.approx(0.0817, abs=2e-3), path.name
