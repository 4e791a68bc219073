"""A pressure file is read as its header and its labels say."""

import re

import numpy as np
import pytest

import fdrom
from fdrom_euler.coordinates import read_pressure

X = np.linspace(0, 1, 11) ** 2
BUMP = 4 * np.sqrt(X) * (1 - np.sqrt(X))
# Columns of x, Cp, -Cp and y.
UPPER = np.column_stack([X, 1 - 2.2 * BUMP, 2.2 * BUMP - 1, 0.06 * BUMP])
LOWER = np.column_stack([X, 1 - 1.5 * BUMP, 1.5 * BUMP - 1, -0.03 * BUMP])


def rows(pattern, *surfaces):
    return "".join(pattern.format(*(f"{value:g}" for value in row)) + "\n" for row in np.vstack(surfaces))


def lower_first(lower, upper):
    return f"{lower}\n{rows('{} {}', LOWER)}{upper}\n{rows('{} {}', UPPER)}"


MINUS = [
    "x/c,-Cp",
    '"x/c","-C_p"',
    "x, - Cp [-]",
    "x,\u2212Cp",
    "x,(-Cp)",
    "# x  -cp",
    "x,minus_cp",
    "x,$-C_p$",
    "x,-1*Cp",
]
PLUS = ["RAE 2822 - Cp", "x - Cp", "x,Cp (-)", "Surface pressure at a lower Mach number", "From upper to lower surface"]
SAME = {header: f"{header}\n" + rows("{0},{2}", UPPER, LOWER) for header in MINUS}
SAME |= {header: f"{header}\n" + rows("{0},{1}", UPPER, LOWER) for header in PLUS}
SAME |= {
    "-Cp before x": "-Cp\tx\n" + rows("{2}\t{0}", UPPER, LOWER),
    "-Cp side by side": "x,-Cp_lower,-Cp upper\n" + rows("{0},{6},{2}", np.hstack([UPPER, LOWER])),
    "sides side by side": "x,Cp pressure side,Cp suction side\n" + rows("{0},{5},{1}", np.hstack([UPPER, LOWER])),
    "headings": lower_first("Lower surface", "Upper surface"),
    "comments": lower_first("# bottom", "# top"),
    "a turbine's words": lower_first("Pressure side, M = 0.7", "Suction side, M = 0.7"),
    "tecplot": lower_first('ZONE T="lower", I=11', 'ZONE T="upper", I=11'),
    "only the second named": lower_first("x Cp", "Upper surface"),
    "labels": "x,-Cp,surface\n" + rows("{0},{2},L", LOWER[::-1]) + rows("{0},{2},U", UPPER),
    "labels first": "surface,Cp,x\n" + rows("lower,{1},{0}", LOWER) + rows("upper,{1},{0}", UPPER),
    "ordinates": "x y Cp\n" + rows("{0} {3} {1}", LOWER[::-1], UPPER[1:]),
    "ordinates of a wing": "x,y,z,Cp\n" + rows("{0},2.5,{3},{1}", LOWER[::-1], UPPER[1:]),
}
REFUSED = {
    "-Cp without a header": (rows("{0} {2}", UPPER, LOWER), "negative at the nose"),
    "-Cp headed Cp": ("x Cp\n" + rows("{0} {2}", UPPER * [1, 1, 2, 1], LOWER), "stagnation"),
    "Cp headed -Cp": ("x -Cp\n" + rows("{0} {1}", UPPER, LOWER), "head it 'Cp'"),
    "one heading": ("Lower surface first\n" + rows("{} {}", LOWER, UPPER), "not the upper"),
    "brackets": ("x,-Cp\n" + re.sub(r"-(\S+)", r"(\1)", rows("{0},{2}", UPPER, LOWER)), "brackets"),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_pressures_as_a_clean_file(name, tmp_path):
    (tmp_path / "cp.csv").write_text(SAME[name], encoding="utf-8")
    upper, lower = read_pressure(tmp_path / "cp.csv")
    assert upper == pytest.approx(UPPER[:, :2], abs=1e-5) and lower == pytest.approx(LOWER[:, :2], abs=1e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_a_doubtful_file_gets_the_line_and_the_cause(name, tmp_path):
    text, cause = REFUSED[name]
    (tmp_path / "cp.csv").write_text(text)
    with pytest.raises(fdrom.InputError, match=rf"cp.csv, line \d+: .*{cause}"):
        read_pressure(tmp_path / "cp.csv")
