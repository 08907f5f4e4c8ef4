import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not go through it again."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of outside data sets, whose licences keep them out of this repository."""
    folder = Path(os.environ.get("SMKEM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside data sets are absent; point SMKEM_DATA at their folder")
    return folder
