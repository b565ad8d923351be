"""Noisy subjects' samples are held still. That must help at a kink, and do no harm elsewhere."""

import numpy as np
import pytest

import saemkit as sk
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._allocation import VALUES
from saemkit.estimation.likelihood._conditional import ConditionalChains
from saemkit.estimation.newton._surface import Surface
from saemkit.problem._problem import build_problem
from saemkit.results._estimate import find_maximum
from saemkit.results._result import problem_at
from support.occasions import CROSSOVER

MODEL = sk.Model(
    "s = max(t - Tlag, 0)\ny = A * (exp(-0.1 * s) - exp(-1.5 * s))",
    {"A": sk.LogNormal(10), "Tlag": sk.LogNormal(0.5)},
)
TRUTH = {"omega2(A)": 0.16, "omega2(Tlag)": 0.4, "sigma_add": 0.3}


def test_centring_does_not_move_the_samples_of_a_mode_at_a_kink():
    trial = sk.simulate(MODEL, sk.regimen([], [0.5, 1, 3, 8], subjects=60), TRUTH)
    problem, everyone = problem_at(MODEL, trial, TRUTH), np.ones(60, bool)
    with ThreadPool(1, progress=False) as pool:
        sampler = ConditionalChains(
            problem, problem.parameters.require_values(problem.parameters.estimates), None, 1, pool
        ).importance_sampler()
        beta, factor = sampler.proposals.population
        lags = np.exp(sampler.proposals.modes.phi[:, 1])
        assert np.isclose(lags[:, None], [0.5, 1], atol=1e-3).any()

        before = sampler.log_likelihoods(beta[None], factor[None], 2, VALUES, everyone)
        sampler.proposals.set_centred(everyone)
        after = sampler.log_likelihoods(beta[None], factor[None], 2, VALUES, everyone)
    assert after == pytest.approx(before, abs=1e-8)


def test_blaming_a_smooth_subject_does_no_harm_beside_a_variance_near_zero():
    typical = {"V": 0.48, "ka": 1.48, "AUC": 100}
    parameters = {name: sk.LogNormal(x, iov=True) for name, x in typical.items()}
    model = sk.Model(CROSSOVER.equations, parameters, "proportional")
    values = {f"omega2({name})": 0.04 for name in typical} | {"sigma_prop": 0.15}
    values |= {"gamma2(V)": 1e-6, "gamma2(ka)": 1e-6, "gamma2(AUC)": 0.01}
    design = sk.periods([sk.regimen([], [0.25, 0.5, 1, 2, 4, 8, 12, 24], subjects=24)] * 2)
    with ThreadPool(1, progress=False) as pool:
        found = find_maximum(
            build_problem(model, sk.simulate(model, design, values)), sk.Settings(), 1, pool
        )
        surface = Surface(found.coordinates, found.sampler)
        hessians, blamed = surface.hessians(2), np.arange(24) < 5
        before = hessians.variances[blamed].sum()
        assert surface.sample_more_for_hessians(hessians, 1.0 * blamed)
    assert hessians.variances[blamed].sum() < before
