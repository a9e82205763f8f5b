import functools
import gc
import inspect
import os
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import jax
import jaxtyping
import pytest

import tests.shapes  # noqa: F401  (the import hook finds it by name)

MAPS = Path("/proc/self/maps")

gc.set_threshold(100_000)  # traced programs are millions of objects, which each collection visits
jax.config.update("jax_enable_x64", True)
CALLS, JAXTYPED = Counter(), jaxtyping.jaxtyped


def checked_at_first(*, typechecker):
    """Check the shapes of a function's first calls in each test. NumPy's steps repeat the rest."""

    def decorate(function):
        if not inspect.isfunction(function):
            return JAXTYPED(function, typechecker=typechecker)

        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            CALLS[function.__code__] += 1
            if CALLS[function.__code__] > 4:
                return function(*args, **kwargs)
            return JAXTYPED(function, typechecker=typechecker)(*args, **kwargs)

        return wrapper

    return decorate


def pytest_runtest_setup():
    CALLS.clear()


jaxtyping.jaxtyped = checked_at_first
if sys.version_info < (3, 15):  # on which the hook of jaxtyping 0.3.11 cannot import a module
    jaxtyping.install_import_hook("avsga_jax", "tests.shapes.checked")


def pytest_configure(config):
    """Workers, examples and notebooks share compiled programs for the length of one run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="avsga-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # Many small programs are the same for every model, though JAX traces them for each.
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_modifyitems(items):
    """Start with the docs' examples, so that no worker is left alone with these long tests."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(autouse=True, scope="module")
def few_mappings():
    """Each compiled kernel maps memory, and at Linux's limit of 65,530 maps XLA crashes."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled, or fetched from the cache, during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
