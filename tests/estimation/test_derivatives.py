"""The score and information from one sample for each subject, against a closed form."""

import numpy as np
import pytest

import saemkit as sk
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._surface import Surface
from saemkit.problem._problem import build_problem
from saemkit.problem._scale import parameter_scale
from support import occasions
from support.calculus import derivatives
from support.cases import CASES

# Derivatives in a variance that the data hardly inform come from moving the samples.
POINTS = {
    "all reweighted": {},
    "a weak eta": {"omega2(b)": 1e-3, "cov(a,b)": 0.01},
    "weak kappas": {"gamma2(a)": 1e-3, "gamma2(c)": 1e-4, "cov_iov(a,c)": 0},
    "a correlation near 1": {"cov(a,b)": 1.99},
}


def surface_at(model, data, values, pool, seed=1):
    problem = build_problem(model, data)
    coordinates = Coordinates(problem, parameter_scale(problem, values), problem.parameters.fixed)
    starts = np.zeros((len(data.subjects), problem.layout.size, 8))
    population, generator = coordinates.population(values), np.random.default_rng(seed)
    return Surface(ImportanceSampler(coordinates, population, starts, generator, pool))


@pytest.mark.sweep
@pytest.mark.parametrize("fixed", [{}, {"omega2(a)": 4}], ids=["free", "a fixed variance"])
@pytest.mark.parametrize("point", POINTS)
def test_away_from_the_maximum_they_are_the_closed_forms(point, fixed):
    design, values = occasions.linear_frame(subjects=12), occasions.TRUTH | POINTS[point]
    frame = sk.simulate(occasions.LINEAR, sk.read_data(design), values).table[design.columns]
    subjects = occasions.by_subject(frame)
    with ThreadPool(1, progress=False) as pool:
        surface = surface_at(occasions.LINEAR.with_fixed(fixed), sk.read_data(frame), values, pool)
        surface.sampler.log_sizes[:] = 12
        score, information = surface.score(), surface.information()

    def log_likelihood(move):
        vector = surface.origin + np.array(list(move.values())) * surface.rough_se
        moved = surface.coordinates.values(surface.coordinates.population_at(vector))
        return occasions.linear_log_likelihood(subjects, moved)

    places = range(len(score))
    steps = dict.fromkeys(places, 0.003)
    slope, hessian = derivatives(log_likelihood, dict.fromkeys(places, 0.0), steps)
    assert np.abs(slope).max() > 0.5
    assert score == pytest.approx(slope, abs=0.02)
    assert information == pytest.approx(-hessian, abs=0.03)


def test_the_usual_samples_leave_no_bias_that_many_subjects_would_add_up():
    """With sparse data, half as many left -2LL 0.06 above its minimum at every seed."""
    case = CASES["simulated_emax"]
    data = case.data
    values = sk.saem(case.model, data).estimates.to_dict()
    with ThreadPool(1, progress=False) as pool:
        scores = [surface_at(case.model, data, values, pool, seed).score() for seed in range(20)]
        exact = surface_at(case.model, data, values, pool)
        exact.sampler.log_sizes[:] = 12
        bias = np.mean(scores, axis=0) - exact.score()
        assert bias @ np.linalg.solve(exact.information(), bias) < 0.005


@pytest.mark.sweep
@pytest.mark.parametrize("trial", [1, 2, 3])
def test_a_few_subjects_with_early_samples_give_steady_standard_errors(trial):
    """Most say nothing of the lag or ka. For the few, they lie on a curved ridge."""
    model = sk.library.pk(lag=True).with_initial({"Tlag": 0.8, "ka": 1.4, "V": 8, "CL": 0.13})
    values = {"omega2(Tlag)": 0.3, "omega2(ka)": 0.8, "omega2(V)": 0.05, "omega2(CL)": 0.08}
    values |= {"sigma_add": 0.25, "sigma_prop": 0.05}
    design = sk.regimen([sk.Dose(100)], [1.5, 3, 6, 24, 48, 72, 96], subjects=60)
    table = sk.simulate(model, design, values, seed=trial).table
    data = sk.read_data(table[~table["TIME"].between(1, 6) | (table["ID"].astype(int) <= 20)])
    fits = [sk.fit(model, data, seed=seed) for seed in range(1, 5)]
    relative = np.array([fit.se / fit.estimates for fit in fits])
    assert (relative.std(axis=0) / relative.mean(axis=0)).max() < 0.1
    assert not any(fit.warnings for fit in fits)
