import h5py
import pytest


@pytest.fixture
def write(tmp_path):
    """Write ``{"group/name": value, "group/name@attribute": value}``."""

    def write(items, name="scan.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            for key, value in items.items():
                owner, at, attribute = key.partition("@")
                if at:
                    file[owner or "/"].attrs[attribute] = value
                else:
                    file[key] = value
        return tmp_path / name

    return write
