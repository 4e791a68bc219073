"""Case files and options, which are checked before Firedrake is loaded."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdrom import InputError, Options, option
from fdrom.base.settings import flatten, updated
from fdrom.runs.case import read_case
from fdrom.runs.verified import table_of

CASE = """# Profil für Mach 0.4
plugin = "airfoil"
method = "auglag"
model = "rom"
preset = "paper"
out = "results"
force = true
[options]
mach = 0.4
start = "wing.dat"
target = "naca2412"
drag_ratio = "none"
trust_region.radius = 2
[options.auglag]
inherit = 5
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_case_sets_all_that_the_command_line_can(tmp_path, encoding):
    (tmp_path / "case.toml").write_bytes(CASE.replace("\n", "\r\n").encode(encoding))
    case = read_case(tmp_path / "case.toml").changed({"mach": "0.3"}, model="full", method=None)
    airfoil, options = case.resolve()
    assert (case.method, case.model, case.out, case.force) == ("auglag", "full", str(tmp_path / "results"), True)
    assert (airfoil.mach, airfoil.start, airfoil.target, airfoil.drag_ratio) == (
        0.3,
        str(tmp_path / "wing.dat"),
        "naca2412",
        None,
    )
    assert (options.trust_region.radius, options.auglag.inherit, options.reduction.rows) == (2, 5, "paper")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"airfoil"', '"airfoi"', "did you mean 'airfoil'"),
        ("mach =", "mahc =", "did you mean 'mach'"),
        ("method =", "metod =", "did you mean 'method'"),
        ("inherit =", "inherits =", "did you mean 'auglag.inherit'"),
        ("0.4\ns", '"fast"\ns', "mach must be a finite number"),
        ("0.4\ns", "nan\ns", "mach must be a finite number"),
        ("0.4\ns", "1.4\ns", "mach must be below 1"),
        ("0.4\ns", "0,4\ns", "line 9"),
        ("= 5", "= 5.5", "inherit must be a whole number"),
        ("mach = 0.4", "controls = 62", "controls must be at most 60"),
        ("true", '"yes"', "force must be true or false"),
        ("force = true", "format = 2", "upgrade fdrom"),
        ("force = true", 'format = "1"', "without quotes"),
        ('plugin = "airfoil"', "", "either plugin"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(CASE.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"case.toml.*{message}"):
        read_case(tmp_path / "case.toml")


@given(
    st.sampled_from(list(flatten(Options()))),
    st.one_of(st.text(max_size=5), st.floats(allow_subnormal=False).map(str), st.integers(-2, 9).map(str)),
)
def test_any_text_sets_one_option_or_is_refused_by_name(name, text):
    try:
        changed = flatten(updated(Options(), {name: text}))
    except InputError as error:
        assert name.rpartition(".")[2] in str(error)
    else:
        assert flatten(Options()) | {name: changed[name]} == changed
        assert flatten(updated(Options(), {key: str(value) for key, value in changed.items()})) == changed


@dataclass(frozen=True)
class EveryKind:
    count: int = 1
    flag: bool = False
    name: str | None = None
    file: Path | None = None
    order: Literal[1, 2, "none"] = 1
    size: float | str = option("auto", "A number, or a word.", above=0)
    loads: tuple[float, ...] = option((1.0,), "Each is limited.", most=10)
    table: dict = field(default_factory=dict)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("count", " 12", 12),
        ("count", np.int8(3), 3),
        ("flag", " Yes ", True),
        ("flag", np.True_, True),
        ("name", "0012", "0012"),
        ("name", "None", None),
        ("file", "a/b.dat", Path("a/b.dat")),
        ("order", "2", 2),
        ("order", "none", "none"),
        ("size", "0.5", 0.5),
        ("size", "coarse", "coarse"),
        ("loads", "[1, 2.5]", (1, 2.5)),
        ("loads", "3", (3,)),
        ("loads", [1, np.float32(2)], (1, 2)),
        ("loads", np.arange(2), (0, 1)),
        ("table", {"a": 1}, {"a": 1}),
    ],
)
def test_a_plugins_option_takes_its_type(name, given, expected):
    value = getattr(updated(EveryKind(), {name: given}), name)
    assert value == expected and type(value) is type(expected)


@pytest.mark.parametrize(
    ("name", "given", "cause"),
    [
        ("count", True, "a whole number, not True"),
        ("flag", 2, "true or false"),
        ("name", 12, "text or none"),
        ("order", "3", "one of 1, 2, none"),
        ("size", "-1", "above 0"),
        ("loads", [1, True], "a list, each entry a finite number"),
        ("loads", "1,inf", "a list, each entry a finite number"),
        ("loads", "1,11", "at most 10, not 11"),
    ],
)
def test_a_value_of_another_type_is_refused(name, given, cause):
    with pytest.raises(InputError, match=f"{name} must be {cause}"):
        updated(EveryKind(), {name: given})


@pytest.mark.parametrize("given", [{"max_iterations": "5"}, {"auglag": {"penalty": 10}}])
def test_options_that_are_built_in_python_are_checked_as_they_stand(given):
    with pytest.raises(InputError, match=f"{next(iter(given))} must be"):
        Options(**given)


def test_verified_figures_are_numbers():
    table = table_of({"mean_drag": 2, "how": "twice", "in_the_run": {"mean_drag": 3}, "lift": 1})
    assert table == {"how": "twice", "rows": [("mean drag", 3.0, 2.0), ("lift", None, 1.0)]}
    for damaged in ([1], {"drag": "low"}, {"in_the_run": 3}):
        with pytest.raises(InputError, match="verified figure"):
            table_of(damaged)
