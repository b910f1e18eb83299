import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which are not part of the project."""
    if not os.environ.get("JAXSPREAD_DATA"):
        pytest.skip("set JAXSPREAD_DATA to the folder of real data sets")
    return Path(os.environ["JAXSPREAD_DATA"])


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)
