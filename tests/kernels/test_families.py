"""The Gaussian family's side of the interface, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.kernels.families._gaussian import GaussianFamily
from saemkit.kernels.families._outputs import Outputs
from saemkit.problem._problem import build_problem

MEAN, SD = np.array([[0.3, 1.2, 0.9, 0.4]]), np.array([[0.5, 0.2, 0.3, 0.6]])
OUTPUTS = Outputs(MEAN, MEAN, SD, np.zeros((1, 1)), np.zeros((1, 4, 0)))
# Measured, measured on the log scale, below 1, and between 1 and 2.
VALUES, SIDES = np.array([0.8, 3.0, 1.0, 2.0]), np.array([0, 0, 1, 1])
FAMILY = GaussianFamily.of(VALUES, SIDES, np.array([np.nan] * 3 + [1]), np.arange(4) == 1)


def test_a_normal_score_is_the_distribution_function_and_sampling_inverts_it():
    scores = FAMILY.normal_scores(OUTPUTS, seed=1)
    expected = stats.norm.cdf(0.8, 0.3, 0.5), stats.lognorm.cdf(3, 0.2, scale=np.exp(1.2))
    assert stats.norm.cdf(scores[0, :2]) == pytest.approx(expected)
    (again,) = FAMILY.as_measured(FAMILY.sample(OUTPUTS, scores))
    assert again[:2] == pytest.approx(VALUES[:2])
    assert again[2] < 1 < again[3] < 2


def test_working_residuals_keep_each_records_density():
    residuals, _, constants = FAMILY.working_residuals(OUTPUTS)
    expected = [
        stats.norm.pdf(0.8, 0.3, 0.5),
        stats.lognorm.pdf(3, 0.2, scale=np.exp(1.2)),
        stats.norm.cdf(1, 0.9, 0.3),
        np.diff(stats.norm.cdf([1, 2], 0.4, 0.6)).item(),
    ]
    found = FAMILY.log_jacobians() - (residuals**2 + constants) / 2
    assert found == pytest.approx(np.log(expected))


def test_the_compiled_information_is_fishers():
    """For the mean a and the SD s a, in a and log s."""
    model = sk.Model("y = a", {"a": sk.Normal(2)}, "proportional")
    data = sk.read_data(pd.DataFrame({"ID": 1, "TIME": range(5), "DV": [1.7, 2.4, 2, 1.9, 2.2]}))
    values = {"a": 2, "omega2(a)": 1, "sigma_prop": 0.1}
    with ThreadPool(1, progress=False) as pool:
        modes = sampler_at(build_problem(model, data), values, None, 1, pool).modes
    a = modes.phi[0, 0]
    expected = 5 * np.array([[1 / (0.1 * a) ** 2 + 2 / a**2, 2 / a], [2 / a, 2]])
    assert modes.information[0] == pytest.approx(expected, rel=1e-5)
