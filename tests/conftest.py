from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxbd.inference.result import import_arviz

# Before the workers start, which would otherwise race for its stamp file.
import_arviz()
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


def pytest_itemcollected(item):
    if item.path.parent.name == "validation":
        item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    """The folder of published data beside the checkout. Tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the published data are not beside this checkout")
    return folder
