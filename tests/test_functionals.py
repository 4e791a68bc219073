"""A Functional's derivatives against SymPy's, and what long sums and many outputs cost."""

import firedrake as fd
import numpy as np
import pytest
import sympy
from pytest import approx
from ufl.corealg.traversal import unique_pre_traversal

from fdrom import Functional, InputError
from fdrom.statement.functionals import Outputs
from memory import peak_megabytes


def expanded(functional, integrals):
    """The value, the gradient and the Hessian."""
    (value,), (gradient,), hessian_times = Outputs([functional]).expand(integrals)
    return value, gradient, hessian_times(np.ones(1), np.eye(len(integrals)))


@pytest.fixture(scope="module")
def forms():
    """Makes distinct integrals."""
    mesh = fd.UnitIntervalMesh(1)
    return lambda count: [(i + 1.0) * fd.dx(mesh) for i in range(count)]


@pytest.mark.parametrize(
    "function",
    [
        lambda m, a, b, c: a,
        lambda m, a, b, c: 3,
        lambda m, a, b, c: -a / b + (c - 5) ** 2,
        lambda m, a, b, c: a * a + a**b + 2**c,
        lambda m, a, b, c: m.sqrt(a * b + m.exp(c)) * m.ln(a * b + m.exp(c)),
        lambda m, a, b, c: m.atan2(a, b * c) * b + m.sin(a) ** 3,
    ],
)
def test_derivatives_are_those_of_sympy(forms, function):
    symbols, at = sympy.symbols("a b c"), np.array([0.7, 1.3, 2.1])
    formula = sympy.Matrix([function(sympy, *symbols)])
    exact = sympy.lambdify(symbols, [formula[0], formula.jacobian(symbols), sympy.hessian(formula[0], symbols)])(*at)
    found = expanded(Functional(lambda *integrals: function(fd, *integrals), *forms(3)), at)
    for ours, theirs in zip(found, exact, strict=True):
        assert np.ravel(ours) == approx(np.ravel(theirs))


def test_vectors_conditionals_and_constants_may_stand_in_a_function(forms):
    def function(a, b):
        pair = fd.as_vector([a, b])
        return weight * fd.dot(pair, pair) + a * fd.conditional(b > 0, fd.sqrt(b), b**2)

    weight = fd.Constant(1.0)
    functional = Functional(function, *forms(2))
    assert expanded(functional, np.array([3.0, 4.0]))[0] == approx(31)
    weight.assign(2.0)
    value, gradient, hessian = expanded(functional, np.array([3.0, -1.0]))
    assert [value, *gradient, *hessian.ravel()] == approx([23, 13, -10, 4, -2, -2, 10])


def test_outside_its_domain_a_function_is_nan(forms):
    root = Functional(fd.sqrt, *forms(1))
    assert np.isnan(expanded(2 * root + 1, np.array([-1.0]))[0])
    assert np.isnan(expanded((root - 2) ** 0.5, np.array([1.0]))[0])


def test_an_operand_must_be_a_scalar_without_fields(forms):
    (form,) = forms(1)
    for operand in (fd.Constant([1, 2]), fd.Function(fd.FunctionSpace(form.ufl_domain(), "DG", 0))):
        with pytest.raises(InputError, match="nothing but its integrals"):
            Functional(fd.sqrt, form) * operand


@pytest.mark.parametrize("is_one_function", [False, True])
def test_a_long_sum_is_as_long_as_its_terms(forms, is_one_function):
    """It is deeper than Python's recursion may go. Its root couples all integrals, in a Hessian that is not stored."""
    count = 1100
    if is_one_function:
        total = Functional(lambda *integrals: sum((a - 1) ** 2 for a in integrals), *forms(count))
    else:
        total = sum(Functional(lambda a: (a - 1) ** 2, form) for form in forms(count))
    assert len(list(unique_pre_traversal(total.expression))) < 7 * count
    at, change = np.random.default_rng(0).normal(size=(2, count))
    (value,), (gradient,), hessian_times = Outputs([total**0.5]).expand(at)
    length = np.linalg.norm(at - 1)
    assert value == approx(length) and gradient == approx((at - 1) / length)
    assert hessian_times(np.array([3.0]), change) == approx(3 * (change - gradient * (gradient @ change)) / length)


def test_a_functional_that_is_used_again_and_again_keeps_its_one_integral(forms):
    doubled = Functional(lambda a: a**2, *forms(1))
    for _ in range(40):
        doubled = doubled + doubled
    value, gradient, hessian = expanded(doubled, np.array([3.0]))
    assert [value, *gradient, *hessian.ravel()] == approx(2.0**40 * np.array([9, 6, 2]))


def test_outputs_that_share_integrals_add_their_hessians(forms):
    a, b = forms(2)
    outputs = Outputs([Functional(lambda p, q, r: p * q * r, a, b, a), b, Functional(lambda q: q**3, b)])
    values, gradients, hessian_times = outputs.expand(np.array([2.0, 3.0]))
    assert values == approx([12, 3, 27]) and gradients == approx(np.array([[12, 4], [0, 1], [0, 27]]))
    assert hessian_times(np.array([1.0, 5.0, 2.0]), np.eye(2)) == approx(np.array([[6, 4], [4, 36]]))


def test_many_outputs_keep_no_hessian_each(forms):
    outputs = Outputs([Functional(lambda a: a**2, form) if i % 10 else form for i, form in enumerate(forms(300))])
    outputs.expand(np.zeros(300))
    assert peak_megabytes(lambda: outputs.expand(np.zeros(300))[2](np.ones(300), np.ones(300))) < 3
