import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling is over half of a first run, and each of these cuts it a little. PyOP2's cache makes Loopy's needless.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(50_000, 20, 100)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def public_data():
    """A folder of other people's airfoils and meshes, listed in its files.json. We may not ship them."""
    folder = Path(os.environ.get("FDROM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "files.json").exists():
        pytest.skip("FDROM_TEST_DATA names no folder of public files")
    return folder
