import math
import platform
import re

import numba
import numpy as np
import pytest
from scipy import stats

import saemkit as sk
from saemkit.kernels.codegen import _functions, _observer
from saemkit.kernels.compiler import _jit
from saemkit.kernels.numerics import _lanes, _maths
from saemkit.kernels.numerics._lanes import LaneArray
from saemkit.kernels.numerics._random import new_streams, normal, uniform
from saemkit.model.language._functions import ARGUMENT_COUNTS, FUNCTIONS

AWKWARD = np.array([0.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e308, 1.0])


def on_lanes(name, *arguments):
    function = getattr(_maths, name, None) or getattr(_lanes, name)

    @numba.njit
    def unary(x, out):
        for k in range(len(out)):
            out[k] = function(x[k])

    @numba.njit
    def binary(x, y, out):
        for k in range(len(out)):
            out[k] = function(x[k], y[k])

    out = LaneArray.zeros(len(arguments[0]) // 8)
    lanes = [LaneArray.of(values.reshape(-1, 8)) for values in arguments]
    (unary if len(lanes) == 1 else binary)(*lanes, out)
    return out.numbers.ravel()


def test_exp_and_log_are_right_to_rounding_over_the_whole_range():
    x = np.random.default_rng(0).uniform(-708, 709, 80_000)
    np.testing.assert_allclose(on_lanes("exp", x), np.exp(x), rtol=1e-15)
    for positive in np.exp(x), 1 + x / 1e6:
        np.testing.assert_allclose(on_lanes("log", positive), np.log(positive), rtol=1e-15)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_overflow_and_nan_survive(name):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_lanes(name, AWKWARD), getattr(np, name)(AWKWARD), rtol=1e-15)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"where"}))
def test_every_function_of_the_language_agrees_with_numpy(name):
    first = np.r_[
        np.random.default_rng(1).uniform(-3, 3, 57), 0.25, 0.25, 0.9, 1e-9, -2.5, -2.5, np.nan
    ]
    second = np.r_[np.linspace(-2, 2, 57), 0, np.nan, 1, 2, 2, 3, 1]
    arguments = (first, second)[: ARGUMENT_COUNTS.get(name, 1)]
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name](*arguments)
    np.testing.assert_allclose(on_lanes(name, *arguments), expected, rtol=1e-12)


def test_zero_to_a_power_is_as_in_python():
    exponents = np.array([0, 0.5, 1, 2, 3, 7.5, -1, -0.5])
    assert on_lanes("power", np.zeros(8), exponents).tolist() == [1, *[0] * 5, math.inf, math.inf]


@pytest.mark.parametrize(("draw", "law"), [(uniform, stats.uniform), (normal, stats.norm)])
def test_random_numbers_follow_their_law_and_lanes_are_independent(draw, law):
    @numba.njit
    def fill(stream, out):
        for k in range(len(out)):
            out[k] = draw(stream)

    out = LaneArray.zeros(50_000)
    fill(new_streams(np.random.default_rng(0), 1)[0], out)
    assert stats.kstest(out.numbers.ravel(), law.cdf).pvalue > 0.001
    pairs = np.corrcoef(np.hstack([out.numbers[1:], out.numbers[:-1]]).T)
    assert np.abs(pairs - np.eye(16)).max() < 4.5 / np.sqrt(50_000)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="it reads x86 assembly")
def test_a_compiled_model_is_all_vector_arithmetic(model, data, tmp_path, monkeypatch):
    # From an empty cache, since code that is loaded from one has no assembly to show.
    monkeypatch.setattr(_jit, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_functions, "_compiled", {})
    _observer.compile_observer.cache_clear()
    sk.predict(model, data)
    _observer.compile_observer.cache_clear()
    (compiled,) = _functions._compiled.values()
    assembly = compiled._library.get_asm_str()
    assert len(re.findall(r"\bv?(mul|div|fn?madd\d+)pd\b", assembly)) > 50
    assert not re.search(r"\bv?(mul|div|fn?madd\d+)sd\b", assembly)
