"""A stored matrix against the plain array that it stands in for."""

import numpy as np
import pytest
from pytest import approx

from fdrom.base import WHOLE
from fdrom.base.stored_matrix import StoredMatrix, matrix_of
from fdrom.base.trajectory_store import Store
from memory import peak_megabytes

ROWS, COLUMNS = 400, 5000
random = np.random.default_rng(0)
by_row, by_column = random.normal(size=ROWS), random.normal(size=COLUMNS)
USES = {
    "a row": lambda m: m[0] + m[-1] + m[np.int64(7)],
    "chosen rows": lambda m: m[1:][by_row[1:] > 0] @ by_column,
    "repeated rows": lambda m: by_row[:4] @ m[np.array([3, 200, 3, 4])],
    "factors": lambda m: (2 * m / by_row[:, None] * by_column) @ by_column,
    "columns": lambda m: (m / by_column) @ np.column_stack([by_column, by_column**2]),
    "sums of rows": lambda m: np.array([by_row, by_row > 1]) @ (by_row[:, None] * m * by_column),
    "a transpose": lambda m: m.T @ by_row,
    "inner products": lambda m: (m * (by_column > 0)) @ m[:90].T,
    "a difference": lambda m: by_row @ (m - m[::-1]),
    "sizes": lambda m: np.abs(m) @ by_column,
    "norms": lambda m: WHOLE.norm(m / by_column),
    "finite": lambda m: np.array([WHOLE.is_finite(m), WHOLE.is_finite(m * np.r_[np.nan, by_column[1:]])]),
}


@pytest.fixture(scope="module")
def pair():
    """A third of the rows are zero, and most of the others are on disk."""
    plain = random.normal(size=(ROWS, COLUMNS)) * (np.arange(ROWS) % 3 != 1)[:, None]
    store = Store(2)
    stored = matrix_of(plain.shape, ((i, plain[i]) for i in random.permutation(ROWS)), store)
    assert isinstance(stored, StoredMatrix) and store.held + store.written == plain[plain.any(axis=1)].nbytes
    return plain, stored


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_it_gives_what_an_array_does_and_is_never_whole(pair, use):
    plain, stored = pair
    assert use(stored) == approx(use(plain))
    assert peak_megabytes(lambda: use(stored)) < 0.9 * plain.nbytes / 2**20


def test_other_functions_get_the_whole_array(pair):
    plain, stored = pair
    assert np.array_equal(np.vstack([stored[:40], plain[40:]]), plain) and np.array_equal(stored + 1, plain + 1)
    assert np.array_equal(stored[:, 3], plain[:, 3]) and stored[2, 5] == plain[2, 5]
