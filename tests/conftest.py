import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def measured():
    """The folder of public logs measured on hardware."""
    if not os.environ.get("KGFL_DATA"):
        pytest.skip("set KGFL_DATA to the folder of measured logs")
    return Path(os.environ["KGFL_DATA"])
