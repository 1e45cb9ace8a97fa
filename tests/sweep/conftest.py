import shutil

import pytest
from sweep_support.stores import FIXTURES


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.zarr"


@pytest.fixture
def begun(path):
    """A store with 80 of its 161 cells: one whole block, and a part of the next."""
    shutil.copytree(FIXTURES / "format1.zarr", path)
    return path


@pytest.fixture(params=[True, False], ids=["recorded", "first release"])
def recorded(request):
    """Whether a store has its record and receipts."""
    return request.param
