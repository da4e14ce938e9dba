import sys
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is kept beside the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data sets are not beside the project")
    return SHARED / "data"


@pytest.fixture(scope="session")
def reference():
    """The NumPy referee, which is kept beside the project."""
    if not (SHARED / "tools" / "reference.py").is_file():
        pytest.skip("the NumPy referee is not beside the project")
    sys.path.insert(0, str(SHARED / "tools"))
    import reference

    return reference
