import pytest

import fdrom
from catalog import CASES
from fdrom.assembly.assembler import Assembler


@pytest.mark.parametrize(
    "name",
    [
        "conduction",
        "interval_with_controlled_boundary_data",
        "navier_stokes_cavity",
        "shape_of_a_curved_disk",
        "field_in_the_boundary_data",
    ],
)
def test_gradients_agree_with_pyadjoint(name):
    report = fdrom.check(CASES[name]())
    assert all(finding.passed for finding in report.findings), str(report)
    assert "gradient of the objective, against pyadjoint" in str(report)


def test_says_when_pyadjoint_is_no_judge():
    report = fdrom.check(CASES["shape_with_cell_sizes"]())
    assert report.passed
    assert [finding.name for finding in report.findings if finding.passed is None] == ["gradients, against pyadjoint"]


def test_finds_a_gradient_that_is_slightly_wrong(monkeypatch):
    right = Assembler.gradients
    monkeypatch.setattr(Assembler, "gradients", lambda *a: {key: 1.001 * value for key, value in right(*a).items()})
    failed = [finding.name for finding in fdrom.check(CASES["conduction"]()).findings if finding.passed is False]
    assert "gradient of the objective by control 0" in failed
    assert "gradient of the objective, against pyadjoint" in failed


def test_finds_element_sums_that_are_slightly_wrong(monkeypatch):
    right = Assembler.residual_shares
    monkeypatch.setattr(Assembler, "residual_shares", lambda *a: (1 + 1e-8) * right(*a))
    report = fdrom.check(CASES["conduction"](), pyadjoint=False)
    assert [finding.name for finding in report.findings if not finding.passed] == [
        "element sums of the residual, against assemble"
    ]
