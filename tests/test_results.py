"""What a user sees of a run: its table, the result's summary, and the controls and constraints by name."""

import copy
import dataclasses
import io
import logging
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fdrom
from fdrom import Constraint, Control
from fdrom.base.settings import flatten
from small import square


def known(names=("mean", None)):
    """Each control is drawn to a number of its own, so that the optimum is that number within the bounds."""
    _, V, u, v, x, _ = square(2)
    k, pair, field = Constant(1.0, name="k"), Constant([0.5, 0.5]), Function(V, name="source")
    pulls = (u - 3) ** 2 + (pair[0] + 1) ** 2 + (pair[1] - 0.25) ** 2 + (field - 100 * (x - 0.5)) ** 2
    return fdrom.Problem(
        (u - k + 0 * field) * v * dx,
        u,
        objective=pulls * dx,
        controls=[Control(k), Control(pair, lower=0, upper=[None, 1], name="pair"), Control(field, lower=-1, upper=1)],
        constraints=[Constraint(u * dx, upper=2, name=names[0]), Constraint(u * ds, lower=0, name=names[1])],
    )


@pytest.fixture(scope="module")
def result():
    return fdrom.minimize(known())


def test_controls_and_constraints_by_name(result, tmp_path):
    for own in (result, fdrom.load(result.save(tmp_path)), copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert own.control_names == ["k", "pair", "source"] and "mean" in own and "other" not in own
        assert isinstance(own["k"], float) and own["k"] == approx(2) and own["pair"] == approx([0, 0.25], abs=1e-5)
        assert own.control("source").tolist() == own.controls[3:].tolist()
        assert (own["mean"], own.constraint("constraint 1"), own.multiplier("mean")) == approx((2, 8, 2), rel=1e-4)


def test_the_summary_has_start_optimum_bounds_and_what_is_active(result):
    lines = [line.split() for line in str(result).splitlines()]
    assert str(result).startswith(result.message) and repr(result) == str(result)
    assert ["k", "1", "2", "-", "-", "-"] in lines and ["pair[0]", "0.5", "0", "0", "-", "lower"] in lines
    assert ["mean", "-", "2", "2", "2"] in lines
    source, held = result.control_table[2], [int((side * result["source"] > 1 - 1e-9).sum()) for side in (-1, 1)]
    assert [source["at_lower"], source["at_upper"]] == held and min(held) >= 3
    assert (source["start"], source["optimum"], source["unknowns"]) == (0, approx([-1, 1]), 9)


@pytest.mark.parametrize(
    ("method", "model", "words"),
    [
        ("sqp", "eqp", "sqp on the eqp model,"),
        ("sqp", "full", "sqp on the full model,"),
        ("pqn", "auto", "pqn on the full model (eqp was not needed),"),
    ],
)
def test_the_summary_names_the_model_that_did_the_work(method, model, words):
    assert words in str(fdrom.minimize(known(), method, model))


def test_a_signal_has_a_row_for_each_knot():
    _, V, u, v, *_ = square(1)
    old, q, t = Function(V), Constant([0.0, 0.0], name="q"), Constant(0.0)
    problem = fdrom.Problem(
        (u - old - q[0] - q[1]) * v * dx,
        u,
        time=fdrom.TimeSteps([0, 1, 2, 3], previous={u: old}, time=t),
        objective=fdrom.over_time(((q[0] - t) ** 2 + (q[1] + t) ** 2 + u**2) * dx),
        controls=Control(q, knots=[1, 2, 3], upper=2.5),
    )
    result = fdrom.minimize(problem, model="full")
    assert result["q"].shape == (3, 2) and result["q"][:, 0] == approx([1, 2, 2.5], abs=0.3)
    assert [row["at_upper"] for row in result.control_table[0]["entries"]] == [0, 0, 0, 0, 1, 0]
    assert "q[2, 0]" in str(result)


def test_a_wrong_name_is_explained(result):
    for name, words in (("means", "did you mean 'mean'"), ("objective", "result.objective"), (0, "as text: 'k'")):
        with pytest.raises(fdrom.InputError, match=words):
            result[name]
    with pytest.raises(AttributeError, match=r"result\.converged"):
        _ = result.success


def test_numbers_as_names_and_numpys_numbers_as_options_are_stored(tmp_path):
    options = fdrom.Options(max_iterations=np.int64(20), cross_check=np.False_, stage_tolerance=Fraction(1, 4))
    changes = {"dense_limit": np.array(50), "trust_region": {"shrink": np.float32(0.5)}}
    stored = fdrom.load(fdrom.minimize(known((0, np.int64(7))), options=options, **changes).save(tmp_path))
    assert (stored["0"], stored["7"]) == approx((2, 8)) and stored.message in str(stored)
    names = ("max_iterations", "cross_check", "stage_tolerance", "dense_limit", "trust_region.shrink")
    assert [stored.options[name] for name in names] == [20, False, 0.25, 50, 0.5]


def test_a_plugins_option_of_any_type_is_stored(result, tmp_path):
    @dataclasses.dataclass
    class Own:
        loads: dict
        impedance: complex = 1 + 2j

    options = flatten(Own({(0, 1): np.arange(2), np.int8(3): (Path("a"), np.longdouble(2))}))
    stored = fdrom.load(dataclasses.replace(result, options=options).save(tmp_path))
    assert stored.options == {"loads": {"(0, 1)": [0, 1], "3": ["a", 2]}, "impedance": "(1+2j)"}


def test_a_result_of_the_first_release_prints_and_says_that_it_has_no_names():
    old = fdrom.load(Path(__file__).parent / "data" / "format1")
    assert old.message in str(old) and old[old.constraint_names[0]] == old.constraints[0]
    with pytest.raises(fdrom.InputError, match="use `controls`"):
        old.control("k")


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "verbose", "level", "prints"),
    [
        (io.StringIO, None, logging.WARNING, False),
        (io.StringIO, True, logging.WARNING, True),
        (Terminal, None, logging.WARNING, True),
        (Notebook, None, logging.WARNING, True),
        (Terminal, False, logging.WARNING, False),
        (Terminal, None, logging.INFO, False),
    ],
)
def test_the_table_is_printed_for_someone_who_watches(monkeypatch, caplog, stream, verbose, level, prints):
    caplog.set_level(level, "fdrom")
    monkeypatch.setattr("sys.stdout", output := stream())
    result = fdrom.minimize(known(), verbose=verbose)
    objectives = [float(line.split()[2]) for line in output.getvalue().splitlines()]
    assert objectives == approx([row.objective for row in result.history] * prints)
