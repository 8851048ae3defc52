"""JAX's persistent compilation cache. It is global, so only the command line turns it on."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME"):
        return Path(chosen) / "jaxbd"
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"]) / "jaxbd" / "Cache"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxbd"


def keep_compiled_code() -> None:
    """JAX's own settings win. Without a folder to write to, code is compiled afresh."""
    import jax

    if not jax.config.jax_compilation_cache_dir:
        try:
            folder = cache_folder()
            # Whoever can write compiled code there can run it as this user.
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
