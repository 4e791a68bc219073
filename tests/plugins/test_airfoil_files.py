"""Coordinates as people have them. The fixtures are all made from one section of our own."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdrom
from fdrom_euler import bezier, read_airfoil
from fdrom_euler.coordinates import read_pressure, selig_text, surfaces

X = (1 - np.cos(np.linspace(0, np.pi, 21))) / 2
HALF, CAMBER = 0.15 * np.sqrt(X) * (1 - X) + 0.001 * X, 0.08 * X * (1 - X)
UPPER, LOWER = (np.column_stack([X, CAMBER + sign * HALF]).round(6) for sign in (1, -1))
CLEAN = np.vstack([UPPER[::-1], LOWER[1:]])


def rows(points=CLEAN, pattern="{:.6f} {:.6f}"):
    return "".join(pattern.format(*point) + "\n" for point in points)


def changed(index, line):
    lines = ("title\n" + rows()).splitlines()
    return "\n".join([*lines[:index], line, *lines[index + 1 :]])


def segments(*parts, pattern="{:.6f} {:.6f} 0.0"):
    return "".join(f"{len(part)}\n" + rows(part, pattern) for part in parts)


SIDE_BY_SIDE, THREE, FOUR = 100 * np.column_stack([UPPER, LOWER]), "{0:.4f} {1:.4f} {3:.4f}", "{:.4f} " * 4
TAIL = "100 ({1:.4f}) ({3:.4f})\n".format(*SIDE_BY_SIDE[-1])
SAME = {
    "pointwise": segments(UPPER, LOWER),
    "pointwise, in the x-z plane": segments(LOWER[::-1], UPPER, pattern="{:.6f}\t0\t{:.6f}"),
    "pointwise, shuffled with a base": segments(LOWER[8:], UPPER[:6], CLEAN[[0, -1]], LOWER[8::-1], UPPER[5:]),
    "pointwise, one segment": segments(CLEAN),
    "report": "NACA 0000\nStation Upper Lower\n0 ...... 0\n"
    + rows(SIDE_BY_SIDE[1:-1], THREE)
    + TAIL
    + "100 ..... 0\nL. E. radius: 1.58\n",
    "report, dashes and bars": "| Sta. | Up'r. | L'w'r. |\n| 0 | --- | 0 |\n"
    + rows(SIDE_BY_SIDE[1:], "| {0} | {1} | {3} |"),
    "report, lower first": "x,y_lower,y_upper\n" + rows(SIDE_BY_SIDE, "{0},{3},{1}"),
    "report, no header": rows(SIDE_BY_SIDE, THREE),
    "report, four columns": "Upper surface Lower surface\nStation Ordinate Station Ordinate\n"
    + rows(SIDE_BY_SIDE, FOUR),
    "four named columns": "yl xl yu xu\n" + rows(SIDE_BY_SIDE[:, ::-1], FOUR),
    "y before x": "y,x\n" + rows(pattern="{1},{0}"),
    "y before x, with labels": "y,x,note\n" + rows(pattern="{1:.6f},{0:.6f},ok"),
    "y before x, in a comment": "title\n# z/c x/c\n" + rows(pattern="{1} {0}"),
    "named among others": '"Cp";"Y (mm)";"Z (mm)";"X (mm)"\n' + rows(100 * CLEAN, "{1:.1f}7;{1};5;{0}"),
    "selig": "Section 4412 12.0%\n" + rows(),
    "a title that ends in a number": "thickness 0.12\n" + rows(),
    "wide digits": rows().replace("1", "\uff11"),
    "no title": rows(),
    "titles and notes": "0012\nmade in 2026\n\n# x y\n" + rows() + "\nsee page 12\n3 4\n",
    "lednicer": "title\n 21. 21.\n\n" + rows(UPPER) + "\n" + rows(LOWER),
    "lednicer, wrong counts": "title\n35 7\n" + rows(UPPER) + rows(LOWER),
    "lednicer in percent": "title\n21 21\n" + rows(100 * UPPER) + rows(100 * LOWER[1:]),
    "labelled surfaces": "Upper surface\n" + rows(UPPER[::-1]) + "Lower surface\n" + rows(LOWER[::-1]),
    "mses": "title\n-2.0 3.0 -2.5 3.5\n" + rows(),
    "csv": "x,y\n" + rows(pattern="{},{}"),
    "csv, labels first": "side,x,y\n" + rows(UPPER[::-1], "upper,{:g},{:g}") + rows(LOWER, "lower,{:g},{:g}"),
    "csv, named points": "x,y,tap\n"
    + rows(CLEAN[:3], "{:.6f},{:.6f},P_1 at the very end")
    + rows(CLEAN[3:], "{:.6f},{:.6f},b"),
    "csv, spaced": rows(pattern="{:g}, {:g},"),
    "csv, three columns": "x,y,z\n" + rows(pattern="{},{},0"),
    "csv, numbered": "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(CLEAN)),
    "plotter csv": "Name,A\nChord(mm),100\n\nAirfoil surface,\nX(mm),Y(mm)\n"
    + rows(100 * CLEAN, "{},{}")
    + "Camber line,\n"
    + rows(UPPER, "{},{}"),
    "decimal commas": "x;y\n" + rows(pattern="{:g};{:g}").replace(".", ","),
    "decimal commas, tabs": rows(pattern="{:g}\t{:g}").replace(".", ","),
    "decimal commas, quoted": rows(pattern='"{:g}";"{:g}"').replace(".", ",").replace(";", ","),
    "fortran": rows(pattern="{:.6E} {:.6E}").replace("E", "D"),
    "fixed width": rows(pattern="{:9.6f}{:9.6f}"),
    "unicode minus": rows().replace("-", "\u2212"),
    "clockwise": rows(CLEAN[::-1]),
    "from the nose": rows(UPPER) + rows(LOWER[::-1]),
    "repeated points": rows(np.repeat(CLEAN, 2, axis=0)),
    "closed": rows(np.vstack([CLEAN, CLEAN[0]])),
    "millimetres": rows(250 * CLEAN + [40, 0]),
}
REFUSED = {
    "a typo in a report's first row": ("x upper lower\nabout " + rows(SIDE_BY_SIDE, THREE), 2, "expected two numbers"),
    "a segment apart": (segments(UPPER, LOWER, 0.3 * CLEAN + [1.2, 0]), r"\d+", "meets no other"),
    "camber and thickness": ("x yc yt\n" + rows(np.column_stack([X, CAMBER, HALF]), "{} {} {}"), 2, "ambiguous"),
    "unnamed camber and thickness": (rows(np.column_stack([X, 4 * CAMBER, HALF]), "{} {} {}"), 1, "ambiguous"),
    "brackets for minus in a report": (
        "x upper lower\n" + re.sub(r"-(\S+)", r"(\1)", rows(SIDE_BY_SIDE, THREE)),
        3,
        "brackets",
    ),
    "a tail that crosses by more than rounding": (changed(1, "1.0 -0.004"), r"\d+", "crosses itself"),
    "several elements": (rows() + "999.0 999.0\n" + rows(0.3 * CLEAN + [1, 0]), 42, "several elements"),
    "a flap": (rows() + rows(0.3 * CLEAN + [0.95, -0.05]), r"\d+", "several elements"),
    "twice": (rows() + rows(), r"\d+", "several elements"),
    "crossing": (changed(11, "0.5 -0.2"), 12, "crosses itself"),
    "out of order": (changed(11, "0.7 0.05"), r"1[12]", "out of order"),
    "a typo": (changed(11, "0.5 O.07"), 12, "expected two numbers"),
    "a typo in a labelled row": (changed(11, "0.5 O.07 upper"), 12, "expected two numbers"),
    "a typo at the end": (changed(41, "1.0 nan"), 42, "expected two numbers"),
    "a typo after a whole number": (changed(1, "1 NaN"), 2, "expected two numbers"),
    "a typo at the start": (changed(1, "n/a,0.001"), 2, "expected two numbers"),
    "a spreadsheet's error": (changed(11, "#DIV/0!,0.07"), 12, "expected two numbers"),
    "brackets for minus": (re.sub(r"-(\S+)", r"(\1)", rows()), 22, "brackets"),
    "a missing number": (changed(11, "0.5"), 12, "expected two numbers"),
    "a third number": (changed(11, "0.5 0.07 3"), 12, "3 numbers"),
    "commas for both": (rows(pattern="{:.4f},{:.4f}").replace(".", ","), 1, "ambiguous"),
    "one surface": (rows(UPPER), 21, "one surface"),
    "cut short": (rows(CLEAN[:-4]), 37, "cut short"),
    "swapped": (rows(CLEAN[:, ::-1]), r"\d+", "x, then y"),
    "backward": (rows([1, 0] + CLEAN * [-1, 1]), r"\d+", "mirror"),
    "two units": (rows(CLEAN * [100, 1]), r"\d+", "one unit"),
    "empty": ("", 1, "no coordinates"),
    "too many": ("0.5 0.5\n" * 100_001, 100_001, "limit"),
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("airfoils") / "section.dat"


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_airfoil_as_a_clean_file(name, file):
    file.write_text(SAME[name], encoding="utf-8")
    assert read_airfoil(file) == pytest.approx(CLEAN, abs=1e-6)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437", "shift_jis"]
)
def test_any_encoding_and_line_end(encoding, ending, file):
    for title in ("", "Profil 2°\n"):
        file.write_bytes((title + rows()).replace("\n", ending).encode(encoding))
        assert read_airfoil(file) == pytest.approx(CLEAN)


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_file_gets_its_name_the_line_and_the_cause(name, file):
    text, line, cause = REFUSED[name]
    file.write_text(text)
    with pytest.raises(fdrom.InputError, match=rf"{re.escape(str(file))}, line {line}: .*{cause}"):
        read_airfoil(file)


@pytest.mark.parametrize("overshoot", [2e-4, 5e-4])
def test_a_trailing_edge_that_crosses_by_rounding_is_closed(file, overshoot):
    points = CLEAN.copy()
    points[[0, -1], 1] = -overshoot, overshoot
    file.write_text(rows(points))
    assert read_airfoil(file) == pytest.approx(CLEAN * np.r_[[[1, 0]], np.ones((39, 2)), [[1, 0]]], abs=1e-9)


# Once a compiled form is loaded, the processor may flush subnormal numbers to zero.
HEIGHTS = st.floats(0.0, 0.02, allow_subnormal=False)


@given(st.floats(0.3, 0.8), HEIGHTS, st.floats(0.05, 0.3), st.sampled_from([1.0, 2.0, 4.0]))
def test_a_fit_never_crosses_and_is_as_close_as_it_says(place, height, width, cusp):
    """A kinked mean line, and a tail that may be a thin cusp."""
    x = (1 - np.cos(np.linspace(0, np.pi, 81))) / 2
    half, camber = (
        0.2 * np.sqrt(x) * (1 - x) ** cusp,
        height * np.maximum(0, 1 - np.abs(x - place) / min(width, 1 - place)),
    )
    upper, lower = (np.column_stack([x, camber + sign * half]) for sign in (1, -1))
    section = bezier.fit(np.vstack([upper[::-1], lower[1:]]))
    assert section.thickness(np.linspace(0.001, 0.999, 999)).min() > 0
    curve = section.outline(4001)
    distances = [np.linalg.norm(curve - point, axis=1).min() for point in (*upper, *lower)]
    assert max(distances) <= 1.1 * section.misfit + 2e-4
    assert section.misfit <= bezier.FITTING.good_misfit or height / width > 0.05


def test_what_is_no_text_file_is_refused(file):
    for data, cause in [(b"\x89PNG\0\0\0\x0dIHDR" * 9, "not a text file"), (bytes(10_000_001), "limit is 10 MB")]:
        file.write_bytes(data)
        with pytest.raises(fdrom.InputError, match=cause):
            read_airfoil(file)
    with pytest.raises(fdrom.InputError, match="not a regular file"):
        read_airfoil(file.parent)


@given(st.integers(0, 41), st.text("0123456789.,;-+eD \tnax", max_size=14))
def test_a_damaged_line_gives_an_outline_or_a_clear_error(file, index, line):
    file.write_text(changed(index, line))
    try:
        points = read_airfoil(file)
    except fdrom.InputError as error:
        assert "line" in str(error)
    else:
        assert points[:, 0].min() == 0 and points[:, 0].max() == pytest.approx(1)


@given(st.integers(0, 6), st.integers(2, 6), st.integers(6, 24))
def test_a_naca_section_has_its_digits_and_survives_a_file(file, camber, place, thickness):
    section, x = bezier.section(f"NACA {camber}{place}{thickness:02d}"), np.linspace(0, 1, 501)
    assert section.thickness(x).max() == pytest.approx(thickness / 100, rel=0.03)
    assert (section.height(x, True) + section.height(x, False)).max() / 2 <= camber / 100 + 1e-3
    file.write_text(selig_text(section.outline(), "title"))
    assert bezier.section(str(file)).outline() == pytest.approx(section.outline(), abs=1e-5)


def test_the_rae2822_has_its_published_thickness():
    x = np.linspace(0, 1, 1001)
    thickness = bezier.section("rae2822").thickness(x)
    assert (thickness.max(), x[thickness.argmax()]) == (pytest.approx(0.121, abs=5e-4), pytest.approx(0.379, abs=0.01))


def test_a_pressure_file_keeps_its_order(file):
    file.write_text("# x Cp\n" + rows(CLEAN * [1, -10]))
    upper, lower = read_pressure(file)
    assert (upper, lower) == (pytest.approx(UPPER * [1, -10]), pytest.approx(LOWER * [1, -10]))


@pytest.mark.parametrize(
    "text",
    [
        "x y Cp\n" + rows(np.c_[CLEAN, -10 * CLEAN[:, 1]], "{} {} {}"),
        "x,cp_lower,cp_upper\n" + rows(np.c_[UPPER[:, 0], -10 * LOWER[:, 1], -10 * UPPER[:, 1]], "{},{},{}"),
    ],
)
def test_a_pressure_file_may_name_its_columns(file, text):
    file.write_text(text)
    upper, lower = read_pressure(file)
    assert (upper, lower[-20:]) == (pytest.approx(UPPER * [1, -10]), pytest.approx(LOWER[1:] * [1, -10]))


def test_public_files_have_their_thickness_and_camber(public_data):
    entries = [entry for entry in json.loads((public_data / "files.json").read_text())["files"] if entry["thickness"]]
    assert entries
    for entry in entries:
        (upper, lower), x = surfaces(read_airfoil(public_data / entry["name"])), np.linspace(0, 1, 2001)
        top, bottom = np.interp(x, *upper.T), np.interp(x, *lower.T)
        camber = (top + bottom) / 2 - np.interp(x, [0, 1], [upper[0, 1], (upper[-1, 1] + lower[-1, 1]) / 2])
        found = ((top - bottom).max(), camber[np.abs(camber).argmax()])
        assert found == pytest.approx((entry["thickness"], entry["camber"]), abs=1e-3), entry["name"]
