"""What the tests, and the examples in docstrings, may take for granted."""

import gc
from collections import defaultdict
from itertools import count
from unittest.mock import patch

import pandas as pd
import pytest
from hypothesis import settings

import saemkit as sk
import saemkit_widgets
from support.cases import CASES

# One worker starts on these, which only predict, so that the other alone compiles the engine.
WITHOUT_FITS = "test_solvers", "test_steady_states", "test_switches", "test_maths"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before -m selects.
def pytest_collection_modifyitems(items):
    cases = defaultdict(count)
    for item in items:
        if item.get_closest_marker("sweep") and next(cases[item.function]) % 4:
            item.add_marker("long")
    items.sort(key=lambda item: item.path.stem not in WITHOUT_FITS)


def pytest_collection_finish():
    """Compiling makes so many objects that the usual collector takes a large share of the time."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def _one_thread_unless_asked():
    """Each core has a worker already. A test of threads asks for them."""
    with patch("saemkit.estimation._threads._WORTH_A_THREAD", 10**15):
        yield


@pytest.fixture(scope="session")
def data():
    return sk.datasets.theophylline()


@pytest.fixture(scope="session")
def model():
    return CASES["theophylline"].model


@pytest.fixture(scope="session")
def fit(model, data):
    return sk.fit(model, data)


@pytest.fixture(scope="session")
def posterior(model, data):
    return sk.posterior(model, data)


@pytest.fixture(autouse=True)
def _names_in_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        shared = "data", "model", "fit", "posterior"
        names = {name: request.getfixturevalue(name) for name in shared}
        names["saemkit_widgets"] = saemkit_widgets
        doctest_namespace.update(names, sk=sk, pd=pd, folder=request.getfixturevalue("tmp_path"))
