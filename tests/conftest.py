import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded and quick. There is no deadline, because a first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def _test_data(name):
    root = os.environ.get("TOMORECON_TEST_DATA")
    if not root or not (Path(root) / name).is_dir():
        pytest.skip(f"TOMORECON_TEST_DATA does not point at a folder that holds {name}/")
    return Path(root) / name


@pytest.fixture(scope="session")
def scans():
    return _test_data("scans")


@pytest.fixture(scope="session")
def reference():
    return _test_data("reference")
