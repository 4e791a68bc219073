"""A program written against a release keeps working."""

import json
from pathlib import Path

import numpy as np
import pytest

from released_interface import interface

RELEASED = json.loads((Path(__file__).parent / "data" / "interface-0.1.json").read_text())
# Defaults that now choose otherwise among the released ways, all of which reach the same optimum.
WIDENED = {("minimize", "model", "'auto'"): "'eqp'", ("Options", "dense_limit", "100"): "200"}
WIDENED["Options", "max_full_solves", "None"] = "1000"  # for each scenario, of which a released problem has one


@pytest.fixture(scope="module")
def present():
    return interface()


def test_every_released_name_attribute_and_flag_is_there(present):
    assert sorted(set(RELEASED) - set(present)) == []


@pytest.mark.parametrize("name", [name for name, arguments in RELEASED.items() if arguments])
def test_a_released_call_means_the_same(present, name):
    old = RELEASED[name]
    required = [argument[0] for argument in old if argument[2] is None]  # these may gain a default
    new = [[called, kind, None if called in required else default] for called, kind, default in present[name]]
    new = [[called, kind, WIDENED.get((name, called, default), default)] for called, kind, default in new]
    by_position = [argument for argument in old if "POSITIONAL" in argument[1]]
    assert new[: len(by_position)] == by_position
    assert [argument for argument in old if argument not in new] == []
    assert [argument for argument in new if argument not in old and argument[2] is None] == []


def test_the_array_type_of_the_plugins_is_where_it_was():
    from fdrom.arrays import Array

    assert Array.__origin__ is np.ndarray
