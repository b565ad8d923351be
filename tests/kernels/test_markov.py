"""With the population held, each Markov kernel must keep the closed form of a linear model."""

import numpy as np
import pytest
from scipy import stats

import saemkit as sk
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.saem._chains import SaemChains
from saemkit.problem._problem import build_problem
from support import linear

FRAME = linear.simulated_frame()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kernels", "fitted"),
    [((20, 0, 0), False), ((0, 3, 0), False), ((0, 0, 2), False), ((1, 0, 0), True)],
    ids=["prior", "random walk", "sweep", "Crank-Nicolson"],
)
def test_a_kernel_alone_draws_from_the_conditional_distribution(kernels, fitted):
    problem = build_problem(linear.MODEL, sk.read_data(FRAME))
    coordinates = Coordinates(problem, np.ones(3), linear.TRUTH)
    population = coordinates.population(linear.TRUTH)
    # With every value fixed but the covariance, a gain of nearly 0 leaves the population still.
    settings = sk.Settings(kernels=kernels, fitted_proposals=fitted, chains=200, expansion=False)
    with ThreadPool(1, progress=False) as pool:
        chains = SaemChains(coordinates, population, settings, np.random.default_rng(0), pool)
        trace = chains.run(np.tile([1e-4 if fitted else 0, 0, 0, 1], (200, 1)), "")
    assert trace.factors[-1] == pytest.approx(population.factor, abs=0.01)
    whitened = []
    for (_, rows), z in zip(FRAME.groupby("id"), chains.z, strict=True):
        mean, covariance = linear.posterior(rows, linear.TRUTH)
        gaps = population.factor @ z - mean[:, None]
        whitened.append(np.linalg.solve(np.linalg.cholesky(covariance), gaps))
    for coordinate in np.hstack(whitened):
        assert stats.kstest(coordinate, "norm").pvalue > 0.001
