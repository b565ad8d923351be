import mpmath
import numpy as np
import pytest
from scipy import special, stats

from saemkit.kernels.numerics._truncated import truncated

STARTS = [-40, -12, -3, -1, -0.48, -0.46, 0, 0.3, 1, 4, 12, 38.5, 40]
INTERVALS = [(x, x + width) for x in STARTS for width in (0.01, 0.5, 3, np.inf)]
INTERVALS += [(-np.inf, x) for x in STARTS] + [(-40, 40), (-np.inf, np.inf)]


def test_one_tail_is_right_to_rounding_at_any_distance():
    x = np.r_[np.linspace(-40, 40, 8001), -1e3, -1e8]
    ends = np.full(len(x), np.inf)
    for found in truncated(-ends, x), truncated(-x, ends):
        np.testing.assert_allclose(found.log_probability, special.log_ndtr(x), 1e-13, 1e-14)


def test_probabilities_and_moments_match_sixty_digit_arithmetic():
    found = truncated(*np.transpose(INTERVALS))
    with mpmath.workdps(60):
        for k, ends in enumerate(INTERVALS):
            low, high = (mpmath.mpf(float(x)) for x in np.clip(ends, -100, 100))
            mass = mpmath.ncdf(-low) - mpmath.ncdf(-high)
            mass = mass if low > 0 else mpmath.ncdf(high) - mpmath.ncdf(low)
            mean = (mpmath.npdf(low) - mpmath.npdf(high)) / mass
            kept = mean**2 + (high * mpmath.npdf(high) - low * mpmath.npdf(low)) / mass
            assert found.log_probability[k] == pytest.approx(float(mpmath.log(mass)), abs=1e-11)
            assert found.mean[k] == pytest.approx(float(mean), abs=1e-10)
            assert found.kept[k] == pytest.approx(float(kept), abs=1e-8)


def test_the_sampler_has_scipys_distribution_from_minus_to_plus_forty():
    low, high = (np.tile(end, (20_000, 1)) for end in np.transpose(INTERVALS))
    draws = truncated(low, high, seed=1).draw
    assert ((low <= draws) & (draws <= high)).all()
    p = [
        stats.kstest(draws[:, k], stats.truncnorm(*ends).cdf).pvalue
        for k, ends in enumerate(INTERVALS)
    ]
    assert min(p) > 0.001 / len(p)
    assert stats.kstest(p, "uniform").pvalue > 0.001


def test_an_impossible_interval_gives_nan_and_does_not_hang():
    found = truncated(np.array([1, np.nan, np.inf, 1e200]), np.array([1, 2, np.inf, np.inf]))
    assert np.isnan(found.draw).all()
    assert not np.isfinite(found.log_probability).any()
