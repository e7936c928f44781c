from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """Other people's data files, which are not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("needs the data in ../shared, which is not part of the repository")
    return SHARED


@pytest.fixture(scope="session")
def fixtures():
    return Path(__file__).parent / "fixtures"
