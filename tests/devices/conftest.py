from contextlib import contextmanager

import jax
import pytest


@pytest.fixture
def accelerator():
    """A context in which code is traced in the form that a GPU or TPU gets."""

    @contextmanager
    def pretend():
        jax.clear_caches()
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(jax, "default_backend", lambda: "gpu")
                yield
        finally:
            jax.clear_caches()

    return pretend
