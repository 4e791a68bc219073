"""Priors: their factors, what a deviation and a length mean, their term in the objective, and what is refused."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse, spatial, special

import fdrom
from fdrom.base.sparse_cholesky import Cholesky, Dissection
from posterior_cases import a_field, a_field_and_a_number, amplitudes, covariance_of, dense_posterior, plate, time_steps


@given(st.integers(0, 999), st.integers(1, 500), st.integers(1, 3), st.sampled_from([0.0, 0.01, 0.05, 0.15]))
def test_the_sparse_factors_give_the_dense_inverse(seed, size, dimension, reach):
    random = np.random.default_rng(seed)
    places = random.uniform(size=(size, dimension))
    links = np.triu(spatial.distance_matrix(places, places) < reach) * random.normal(size=(size, size))
    matrix = links + links.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) + 0.1)
    factors = Cholesky(sparse.csr_array(matrix), Dissection(sparse.csr_array(matrix), places))
    root, inverse = factors.root(np.eye(size)), np.linalg.inv(matrix)
    assert np.allclose(root @ root.T, inverse) and np.allclose(factors.root_transposed(np.eye(size)), root.T)
    assert np.allclose(factors.inverse_diagonal(), np.diag(inverse))


SPACES = {
    "a line": lambda: FunctionSpace(UnitIntervalMesh(40), "CG", 1),
    "a coarse square": lambda: FunctionSpace(UnitSquareMesh(8, 8), "CG", 1),
    "a fine square": lambda: FunctionSpace(UnitSquareMesh(32, 32), "CG", 1),
    "quadratics": lambda: FunctionSpace(UnitSquareMesh(8, 8), "CG", 2),
    "cells": lambda: FunctionSpace(UnitSquareMesh(16, 16, quadrilateral=True), "DG", 0),
    "broken linears": lambda: FunctionSpace(UnitSquareMesh(10, 10), "DG", 1),
    "layers": lambda: FunctionSpace(ExtrudedMesh(UnitIntervalMesh(16), 16), "CG", 1),
    "a cube": lambda: FunctionSpace(UnitCubeMesh(10, 10, 10), "CG", 1),
}


@pytest.mark.parametrize("name", SPACES)
def test_a_field_has_its_deviation_at_every_node_and_materns_correlation(name):
    V = SPACES[name]()
    mesh = V.mesh()
    points = Function(VectorFunctionSpace(mesh, V.ufl_element())).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    points = points.reshape(V.dim(), -1)
    covariance = covariance_of(fdrom.GaussianField(V, deviation=3.0, length=0.5))
    assert np.diag(covariance) == approx(9.0, rel=1e-5)
    smoothness = 2 - points.shape[1] / 2
    distances = spatial.distance_matrix(points, points)
    scaled = np.sqrt(8 * smoothness) * np.maximum(distances, 1e-12) / 0.5
    matern = 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)
    assert np.abs(covariance / 9 - matern).max() < 0.25
    assert (covariance / 9)[np.abs(distances - 0.5) < 0.02].mean() == approx(0.14, abs=0.03)


def test_draws_have_a_mean_and_a_deviation_that_vary_and_independent_components():
    mesh = UnitSquareMesh(6, 6)
    x, y = SpatialCoordinate(mesh)
    field = fdrom.GaussianField(VectorFunctionSpace(mesh, "CG", 1), deviation=1 + x, length=0.4, mean=as_vector([y, 5]))
    draws = np.array(field.draw(4000, seed=1))
    X, Y = mesh.coordinates.dat.data_ro.T
    assert draws.mean(axis=0) == approx(np.column_stack([Y, 5 + 0 * Y]), abs=0.12)
    assert draws.std(axis=0) == approx(np.column_stack([1 + X, 1 + X]), rel=0.05)
    assert abs(np.corrcoef(draws[:, 7].T)[0, 1]) < 0.05
    assert np.allclose(field.draw(3, seed=1), draws[:3]) and not np.allclose(field.draw(3, seed=2), draws[:3])


@pytest.mark.parametrize("make", [amplitudes, a_field_and_a_number, time_steps])
def test_every_method_and_model_finds_the_most_likely_controls(make):
    case = make()
    expected = dense_posterior(case)
    assert fdrom.check(case.problem)
    runs = [{"method": method} for method in ("sqp", "auglag", "pqn", "slsqp", "ipopt")]
    runs += [{"model": model} for model in ("full", "rom", "eqp")] + [{"dense_limit": 1}]
    for options in runs:
        with case.problem.restoring():
            result = fdrom.minimize(case.problem, **options)
        assert result.converged, options
        assert np.abs((result.controls - expected.mean) / expected.deviations).max() < 0.02, options


@pytest.mark.parametrize("dense_limit", [1, 100])
def test_a_prior_with_bounds_is_the_same_form_in_the_objective(dense_limit):
    c = plate(COMM_WORLD)
    form = (c.m**2 + 0.1 * grad(c.m) ** 2 + 1) * dx
    plain = fdrom.Problem(c.F, c.u, bcs=c.bc, objective=c.misfit + form, controls=fdrom.Control(c.m, upper=0.8))
    with plain.restoring():
        expected = fdrom.minimize(plain)
    result = fdrom.minimize(c.state(fdrom.Control(c.m, upper=0.8, prior=form)), dense_limit=dense_limit)
    assert result.converged and result.objective == approx(expected.objective, rel=1e-7)
    assert c.m.dat.data_ro.max() == 0.8


def test_constants_in_a_prior_are_read_at_each_run():
    c, deviation = plate(COMM_WORLD), Constant(0.01)
    problem = c.state(fdrom.Control(c.m, prior=fdrom.GaussianField(c.V, deviation=deviation, length=0.6, mean=0.3)))
    narrow = fdrom.minimize(problem).objective
    deviation.assign(0.5)
    assert fdrom.minimize(problem).objective == approx(fdrom.minimize(a_field().problem).objective) != approx(narrow)


FAULTS = {
    "above zero, not 0.*known exactly": lambda c: fdrom.Control(c.wall, prior=fdrom.Gaussian(1, 0)),
    "deviation of a prior must be finite and above zero everywhere": lambda c: fdrom.Control(
        c.m, prior=fdrom.GaussianField(c.V, deviation=0, length=1)
    ),
    "length of a prior": lambda c: fdrom.Control(c.m, prior=fdrom.GaussianField(c.V, deviation=1, length=-1)),
    "mean of a prior must be finite": lambda c: fdrom.Control(c.wall, prior=fdrom.Gaussian(np.nan, 1)),
    "has 2 entries; it needs 1": lambda c: fdrom.Control(c.wall, prior=fdrom.Gaussian(0, [1, 2])),
    "for a field, use fdrom.GaussianField": lambda c: fdrom.Control(c.m, prior=fdrom.Gaussian(0, 1)),
    "needs a whole field": lambda c: fdrom.Control(c.wall, prior=c.field),
    "another space": lambda c: fdrom.Control(
        c.m, prior=fdrom.GaussianField(FunctionSpace(c.mesh, "DG", 0), deviation=1, length=1)
    ),
    "is not positive: it must": lambda c: fdrom.Control(c.m, prior=-(c.m**2) * dx),
    "gradient alone": lambda c: fdrom.Control(c.m, prior=grad(c.m) ** 2 * dx),
    "is not quadratic in": lambda c: fdrom.Control(c.m, prior=(c.m**2 + c.m**4) * dx),
    "not quadratic in the control, and": lambda c: fdrom.Control(c.m, prior=c.m * dx),
    "reads 'u'": lambda c: fdrom.Control(c.m, prior=(c.m - c.u) ** 2 * dx),
    "is a float": lambda c: fdrom.Control(c.m, prior=0.3),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_prior_is_named(message):
    case = plate(COMM_WORLD)
    with pytest.raises(fdrom.InputError, match=message):
        fdrom.minimize(case.state(FAULTS[message](case)))
