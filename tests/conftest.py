import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from processes import ENVIRONMENT

os.environ.setdefault("OMP_NUM_THREADS", "1")
# Compiling is over half of a first run, and each of these cuts it a little. PyOP2's cache makes Loopy's needless.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(50_000, 20, 100)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """Irksome adds nodes to UFL. That must come after Firedrake's own, and before any form."""
    import firedrake  # noqa: F401
    import irksome  # noqa: F401


@pytest.fixture(scope="session", autouse=True)
def own_flow_cache(tmp_path_factory):
    """No flow comes from an earlier run of the tests."""
    os.environ["FDROM_FLOW_CACHE"] = ENVIRONMENT["FDROM_FLOW_CACHE"] = str(tmp_path_factory.mktemp("flows"))


@pytest.fixture(scope="session", autouse=True)
def small_meshes_stand_for_large_ones():
    """In this process the default model is the reduced one, as on the meshes that are too large for a test."""
    from fdrom.models import policy

    usual = policy.BREAK_EVEN
    policy.BREAK_EVEN = policy.BreakEven(work=0)
    return usual


@pytest.fixture(scope="session", autouse=True)
def kernels_load_quickly():
    from fdrom.backend.compiler import identify_the_compiler_once

    identify_the_compiler_once()


@pytest.fixture(scope="session", autouse=True)
def kernels_compile_quickly(tmp_path_factory):
    from headers import precompile

    precompile(folder := tmp_path_factory.mktemp("headers"))
    os.environ["CPATH"] = ENVIRONMENT["CPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))


@pytest.fixture
def real_costs(monkeypatch, small_meshes_stand_for_large_ones):
    monkeypatch.setattr("fdrom.models.policy.BREAK_EVEN", small_meshes_stand_for_large_ones)


@pytest.fixture
def public_data():
    """A folder of other people's airfoils and meshes, listed in its files.json. We may not ship them."""
    folder = Path(os.environ.get("FDROM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "files.json").exists():
        pytest.skip("FDROM_TEST_DATA names no folder of public files")
    return folder
