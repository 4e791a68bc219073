"""The docs' code runs, their commands parse, and their tables are complete."""

import dataclasses
import re
import runpy
import shlex
import sys

import pytest

import fdrom
from fdrom.base.settings import flatten
from fdrom.cli import parser
from fdrom.runs.case import from_target, read_case
from fdrom_euler import AirfoilOptions
from processes import ROOT, fdrom_command, run
from reference_page import PAGE, refreshed

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def test_the_script_tutorial_and_the_readme_run(tmp_path):
    (tmp_path / "tutorial.py").write_text(
        "\n".join(blocks("README.md", "python") + blocks("docs/scripts.md", "python"))
    )
    assert run([sys.executable, "tutorial.py"], tmp_path).count("Converged in") == 2
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.parametrize("page", ["equations", "time", "fields", "scenarios", "error_bars"])
def test_a_further_tutorial_runs(page, tmp_path):
    (tmp_path / "tutorial.py").write_text("\n".join(blocks(f"docs/{page}.md", "python")))
    assert runpy.run_path(str(tmp_path / "tutorial.py"))["result"].counts.full_solves > 1


def test_the_plugin_tutorial_runs(tmp_path):
    (tmp_path / "fin").mkdir()
    for name, language in [("fin.py", "python"), ("pyproject.toml", "toml")]:
        (tmp_path / "fin" / name).write_text(*blocks("docs/plugins.md", language))
    install, *commands = (line.split() for line in blocks("docs/plugins.md", "sh")[0].splitlines())
    run([sys.executable, "-m", *install, "--no-build-isolation", "--target", "site"], tmp_path)
    for _, *arguments in commands:
        fdrom_command(*arguments, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site")})
    root, _, tip = fdrom.load(tmp_path / "fdrom-runs" / "fin-1").controls
    assert root > 1 > tip and "thickness.png" in (tmp_path / "fdrom-runs" / "fin-1" / "report.html").read_text()
    fdrom_command("run", "fin", "--out", "two", cwd=tmp_path, ranks=2, env={"PYTHONPATH": str(tmp_path / "site")})
    assert (tmp_path / "two" / "thickness.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_and_links_are_valid(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text = page.read_text()
    for command in re.findall(
        r"fdrom ((?:run|check|compare) (?:airfoil|heat|obstacle|bracket|oven|wake|topology|demos/)[^`#\n]*)", text
    ):
        arguments = parser().parse_args(shlex.split(command))
        assert from_target(arguments.target).changed(dict(arguments.set)).resolve()
    for path in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / path).exists(), path
    for path in re.findall(r"demos/[\w/]+\.\w+", text):
        assert (ROOT / path).exists(), path


def test_the_reference_is_complete(tmp_path):
    reference, airfoil = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "airfoil.md"))
    assert [
        name for name in [*fdrom.__all__, *flatten(fdrom.Options())] if not re.search(rf"[`.]{name}\b", reference)
    ] == []
    assert [name for name in flatten(AirfoilOptions()) if f"`{name}`" not in airfoil] == []
    (tmp_path / "case.toml").write_text(*blocks("docs/reference.md", "toml"))
    assert read_case(tmp_path / "case.toml").resolve()[1].auglag.penalty == 25


def test_the_reference_says_what_the_code_does():
    reference = PAGE.read_text()
    assert refreshed(reference) == reference, "run `make reference`"
    fields = [field.name for kind in (fdrom.Result, fdrom.Iteration) for field in dataclasses.fields(kind)]
    assert [name for name in fields if f"`{name}`" not in reference] == []
    (commands,) = [action.choices for action in parser()._actions if action.choices]
    for command, own in commands.items():
        flags = {flag for action in own._actions for flag in action.option_strings} - {"-h", "--help", "--verbose"}
        (usage,) = re.findall(rf"^\| `fdrom {command}\b(.*?)`", reference, re.MULTILINE)
        assert set(re.findall(r"--[\w-]+", usage)) == flags, command


def test_each_benchmark_that_a_page_names_exists_and_no_other():
    scripts = {file.stem: file.read_text() for file in (ROOT / "demos" / "benchmarks").glob("*.py")}
    pages = "".join(page.read_text() for page in [*PAGES, ROOT / "Makefile"])
    named = set(re.findall(r"(?:TABLE(?:=| := )|demos/benchmarks/)([a-z]\w+)", pages))
    imported = set(re.findall(r"^ *(?:from|import) (\w+)", "\n".join(scripts.values()), re.MULTILINE))
    assert named <= set(scripts) <= named | imported


@pytest.mark.parametrize(
    "name", ["choices", "control_scale", "history", "inherited", "models", "penalties", "transonic"]
)
def test_a_benchmark_runs_on_a_small_problem(name, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    script = ROOT / "demos" / "benchmarks" / f"{name}.py"
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [name, "--target", str(ROOT / "demos" / "conduction.py"), "--repeats", "1"])
    runpy.run_path(str(script))
    assert re.search(r"\| \d+ in [\d.]+ s", capsys.readouterr().out)


def benchmark_output(arguments):
    return run([sys.executable, *arguments.split()], ROOT / "demos" / "benchmarks")


def test_the_headline_benchmark_runs():
    table = benchmark_output("plugins.py --target heat --set refine=0 --repeats 1")
    assert re.search(r"\| heat( +\| \d+ in [^|>]+){8} \|", table)


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("scaling.py heat --refine 0 --ranks 1", "3,200"),
        ("cross_check.py --target heat --repeats 1", r"heat .* [\d.]+%"),
        ("overhead.py --target heat --set refine=0", "over one cold solve"),
        ("load_cases.py --target solid --set cells=2 --repeats 1", r"the optimum .* [\d.]+×"),
        (
            "in_time.py --target oven --set refine=-3 --set steps=4 --set knots=2",
            r"IPOPT .* \d+ in [\d.]+ s.*\n\| pyadjoint .* \d+ in [\d.]+ s",
        ),
        ("long_runs.py --set refine=-3 --set steps=2 --set knots=2", r"\| 20 +\| 20000 .* \d+ in [\d.]+ s"),
        ("growth.py --target knots", r"knots .* [\d.]+×"),
        ("fields.py --target wall_heating --set cells=16 --repeats 1", r"L-BFGS-B: \d+ in [\d.]+ s, [\d.]+×"),
        ("layout_3d.py --set cells=4 --set tolerance=1e-2", r"full .* \d+ in [\d.]+ s .* converged"),
        ("free_body.py --set around=24 --set solves=30", r"SLSQP .* \d+ in [\d.]+ s"),
        ("tapes.py --only stages --repeats 1", r"stages .* [\d.]+×"),
        ("scenarios.py --cells 8 --count 30 --only mean", r"mean .* \d+×"),
        ("error_bars.py --cells 8 --draws 64 --repeats 1", r"pyadjoint .* [\d.]+×"),
        ("against_pyadjoint.py --target sensors --repeats 1 --set factor=10", r"L-BFGS-B.* [\d.]+×"),
    ],
)
def test_a_benchmark_of_costs_runs(arguments, expected):
    assert re.search(expected, benchmark_output(arguments))


@pytest.mark.parametrize("script", sorted((ROOT / "demos" / "gallery").glob("*.py")), ids=lambda script: script.stem)
def test_a_demo_of_the_gallery_runs_and_has_its_page(script, tmp_path, monkeypatch):
    """Each demo asserts its own result."""
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    page = (ROOT / "docs" / "gallery" / f"{script.stem}.md").read_text()
    assert (tmp_path / f"{script.stem}.png").exists()
    assert f"({script.stem}.png)" in page and f'--8<-- "demos/gallery/{script.name}"' in page


def test_the_manuals_pictures_can_be_drawn_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "demos" / "method_pictures.py"))
    drawn = {file.name for file in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(pictures/(\w+\.png)\)", (ROOT / "docs" / "method.md").read_text())) != set()


@pytest.mark.long
def test_the_papers_pictures_can_be_drawn_again(tmp_path):
    small = [f"--set={setting}" for setting in ("controls=4", "drag_ratio=none", "optimality_tolerance=1e-2")]
    run([sys.executable, ROOT / "demos" / "paper_pictures.py", *small], tmp_path)
    drawn = {file.name for file in tmp_path.glob("*.png")} | {"paper_cost_1.png", "paper_cost_2.png"}
    assert drawn == set(re.findall(r"\(pictures/(\w+\.png)\)", (ROOT / "docs" / "paper.md").read_text()))
