"""Bases against NumPy's SVD, and quadrature weights against their rows."""

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import linprog

from fdrom.base import SolveError
from fdrom.reduction.gram_schmidt import gram_schmidt
from fdrom.reduction.newton import newton
from fdrom.reduction.nnls_weights import greedy_weights
from fdrom.reduction.pod import Pod
from fdrom.reduction.quadrature import train

randoms = st.integers(0, 2**32).map(np.random.default_rng)


def diagonal(masses):
    indices = np.arange(len(masses) + 1, dtype=PETSc.IntType)
    return PETSc.Mat().createAIJ((len(masses),) * 2, csr=(indices, indices[:-1], masses), comm=PETSc.COMM_SELF)


@given(randoms, st.integers(1, 6))
def test_gram_schmidt_is_orthonormal_and_drops_dependent_vectors(random, rank):
    masses = random.uniform(0.1, 10, 30)
    columns = random.normal(size=(30, rank)) @ random.normal(size=(rank, 8)) * 10 ** random.uniform(-6, 6, 8)
    basis, coordinates = gram_schmidt(diagonal(masses), np.column_stack([np.zeros(30), columns]))
    assert basis.T @ (masses[:, None] * basis) == pytest.approx(np.eye(rank), abs=1e-12)
    assert (basis @ coordinates[:, 1:] - columns) / np.abs(columns).max(axis=0) == pytest.approx(0, abs=1e-9)


@given(randoms, st.booleans())
def test_incremental_pod_matches_the_svd(random, affine):
    masses, snapshots = random.uniform(0.1, 10, 30), random.normal(size=(30, 7)) * 3.0 ** -np.arange(7)
    pod = Pod(MPI.COMM_SELF, masses[:, None].__mul__, 30, 10)
    for snapshot in snapshots.T:
        pod.add(snapshot[:, None])
    left = np.linalg.svd(np.sqrt(masses)[:, None] * (snapshots - affine * snapshots[:, -1:]))[0][:, :3]
    assert np.abs(left.T @ (np.sqrt(masses)[:, None] * pod.modes(3, affine))) == pytest.approx(np.eye(3), abs=1e-8)


def test_pod_keeps_a_bounded_frame():
    random, pod = np.random.default_rng(0), Pod(MPI.COMM_SELF, np.copy, 30, 4)
    leading = random.normal(size=(30, 1))
    for _ in range(25):
        pod.add(leading + 1e-3 * random.normal(size=(30, 1)))
    assert pod.frame.shape == (30, 4)
    assert abs(pod.modes(1)[:, 0] @ leading[:, 0]) == pytest.approx(np.linalg.norm(leading), rel=1e-6)


@given(randoms, st.integers(1, 6), st.integers(1, 9))
def test_a_streamed_pod_spans_snapshots_of_low_rank(random, rank, batch):
    snapshots, masses = random.normal(size=(30, rank)) @ random.normal(size=(rank, 40)), random.uniform(1, 2, (30, 1))
    pod = Pod(MPI.COMM_SELF, lambda columns: masses * columns, 30, 9)
    for first in range(0, 40, batch):
        pod.add(snapshots[:, first : first + batch])
    modes, _ = pod.modes_within(0.0, 6)
    assert modes.T @ (masses * modes) == pytest.approx(np.eye(rank), abs=1e-8)
    leading = np.linalg.svd(np.sqrt(masses) * snapshots)[0][:, :rank]
    assert np.abs(leading.T @ (np.sqrt(masses) * modes)) == pytest.approx(np.eye(rank), abs=1e-6)


@given(randoms, st.integers(1, 12), st.sampled_from([0.0, 1e-4, 0.1]))
def test_a_streamed_pod_knows_the_energy_that_it_leaves_out(random, count, tolerance):
    snapshots = random.normal(size=(30, 20)) * 0.4 ** np.arange(20) @ random.normal(size=(20, 40))
    pod = Pod(MPI.COMM_SELF, np.copy, 30, int(1.5 * count))
    for batch in np.hsplit(snapshots, 10):
        pod.add(batch)
    modes, left = pod.modes_within(tolerance, count)
    missed = [1 - np.sum((own.T @ snapshots) ** 2) / np.sum(snapshots**2) for own in (modes, modes[:, :-1])]
    assert missed[0] - 1e-12 <= left <= 2 * missed[0] + 1e-12
    assert left <= tolerance or modes.shape[1] == count
    assert missed[1] > tolerance / 2


@given(randoms, st.integers(1, 30), st.sampled_from([0.1, 1e-3]))
def test_greedy_weights_hold_their_rows_on_few_cells(random, count, tolerance):
    shares = random.normal(0.1, 1, (300, count))
    target = shares.sum(axis=0) + 1
    weights = greedy_weights(MPI.COMM_SELF, shares, target, tolerance)
    assert weights.min() >= 0 and np.count_nonzero(weights) <= count
    assert np.linalg.norm(weights @ shares - target) <= tolerance * np.linalg.norm(target)


@given(randoms)
def test_pod_resolves_late_snapshots_that_hardly_differ(random):
    directions = np.linalg.qr(random.normal(size=(30, 4)))[0]
    pod = Pod(MPI.COMM_SELF, np.copy, 30, 9)
    for snapshot in np.cumsum(directions * [1, 1e-2, 1e-5, 1e-7], axis=1).T:
        pod.add(snapshot[:, None])
        modes = pod.modes(3, about_latest=True)
    assert np.linalg.svd(directions[:, 1:].T @ modes)[1] == pytest.approx(np.ones(3), abs=1e-6)


@given(randoms, st.booleans())
def test_newton_finds_a_known_root_from_where_plain_steps_overshoot(random, has_rows):
    root = random.normal(size=(3, 4) if has_rows else 4)
    found = newton(lambda y: np.arctan(y - root), lambda y: (1 + (y - root) ** 2).__mul__, root + 2, 1e-12)
    assert found == pytest.approx(root, abs=1e-10)


def test_newton_says_when_there_is_no_root():
    with pytest.raises(SolveError, match="Newton method failed"):
        newton(lambda y: y**2 + 1, lambda y: (0.5 / y).__mul__, np.array([0.3]), 1e-12)


@given(randoms, st.integers(1, 25), st.integers(-12, -1))
def test_weights_are_few_nonnegative_and_hold_their_rows(random, count, exponent):
    shares = random.normal(size=(400, count)) * 10 ** random.uniform(-8, 8, count) * random.random((400, 1)) ** 4
    shares = np.hstack([shares, 2 * shares[:, :1], np.zeros((400, 1))])
    sizes = np.abs(shares).sum(axis=0)
    weights = train(MPI.COMM_SELF, shares.copy(), 10**exponent * sizes)
    assert weights.min() >= 0
    assert np.count_nonzero(weights) <= count + 1
    assert (np.abs((weights - 1) @ shares) <= 1.01 * max(10**exponent, 1e-8) * sizes).all()


def test_monomials_give_a_quadrature_rule():
    x = (np.arange(2000) + 0.5) / 2000
    weights = train(MPI.COMM_SELF, np.vander(x, 9) / 2000, np.full(9, 1e-8))
    assert np.count_nonzero(weights) <= 9
    assert weights @ np.exp(x) / 2000 == pytest.approx(np.e - 1, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_least_weights_are_those_of_scipys_linear_program(seed):
    random = np.random.default_rng(seed)
    shares, tolerances = random.standard_normal((300, 40)), 10 ** random.uniform(-1, 2, 40)
    sums = shares.sum(axis=0)
    best = linprog(np.ones(300), np.vstack([shares.T, -shares.T]), np.r_[tolerances + sums, tolerances - sums])
    weights = train(MPI.COMM_SELF, shares.copy(), tolerances, least=True)
    assert (np.abs((weights - 1) @ shares) <= 1.01 * tolerances).all()
    assert weights.sum() == pytest.approx(best.fun, rel=1e-6)


def test_the_training_and_a_scripts_own_use_of_highs_leave_each_other_alone():
    shares = np.random.default_rng(0).random((200, 3))
    highspy.Highs.resetGlobalScheduler(True)
    try:
        for _ in range(2):
            assert np.count_nonzero(train(MPI.COMM_SELF, shares.copy(), np.full(3, 1e-3))) <= 3
            own = highspy.Highs()
            own.setOptionValue("output_flag", False)
            own.setOptionValue("threads", 2)
            own.minimize(own.addVariable(lb=1))
            assert own.getModelStatus() == highspy.HighsModelStatus.kOptimal
    finally:
        highspy.Highs.resetGlobalScheduler(True)
