import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saemkit as sk

FRAME = pd.DataFrame({"ID": [1, 2, 3], "TIME": 1, "WT": [35, 70, 140], "G": ["b", "a", "c"]})


def typical(parameter, values=None, frame=FRAME, **options):
    design = sk.read_data(frame, dv=False, **options)
    return sk.predict(sk.Model("y = p", {"p": parameter}), design, values)["pred"].to_numpy()


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        (sk.Normal, {}, lambda x: 0.3 + x),
        (sk.LogNormal, {}, lambda x: 0.3 * np.exp(x)),
        (sk.LogitNormal, {}, lambda x: special.expit(special.logit(0.3) + x)),
        (sk.LogitNormal, {"bounds": (-1, 4)}, lambda x: 5 * special.expit(np.log(13 / 37) + x) - 1),
        (sk.ProbitNormal, {}, lambda x: special.ndtr(special.ndtri(0.3) + x)),
    ],
)
def test_a_covariate_adds_on_the_gaussian_scale(kind, options, expected):
    parameter = kind(0.3, covariates=["log(WT / 70)"], **options)
    found = typical(parameter, {"beta(p, log(WT/70))": 0.75})
    assert found == pytest.approx(expected(0.75 * np.log([0.5, 1, 2])))


def test_each_level_but_the_reference_has_a_coefficient():
    parameter = sk.Normal(1, covariates=["G"])
    values = {"beta(p,G=b)": 10, "beta(p,G=c)": 20}
    assert typical(parameter, values).tolist() == [11, 1, 21]
    assert typical(parameter, values, FRAME[:1]).tolist() == [11]
    with pytest.raises(sk.ModelError, match="no level 'bb'"):
        typical(parameter, {"beta(p,G=bb)": 10})
    assert typical(parameter, {"beta(p,G=a)": 5}, categorical={"G": "c"}).tolist() == [1, 6, 1]


@pytest.mark.parametrize(
    ("parameter", "options", "message"),
    [
        (sk.LogNormal(0), {}, "p is LogNormal.*above 0"),
        (sk.LogitNormal(5, bounds=(1, 4)), {}, "between 1 and 4"),
        (sk.ProbitNormal(1), {}, "between 0 and 1"),
        (sk.Normal(np.nan), {}, "finite number"),
        (1.0, {}, "needs a distribution"),
        (sk.Normal(1), {"error": "combind"}, "Did you mean 'combined'"),
        (sk.Normal(1), {"error": "sigma_add +"}, "The error"),
        (sk.Normal(1), {"correlated": ["p", "q"]}, "blocks"),
        (sk.Normal(1), {"correlated": [("p", "r")]}, "no parameter 'r'"),
        (sk.Normal(1, iiv=False), {"correlated": [("p", "q")]}, "no random effect"),
        (sk.Normal(1), {"fixed": {"omega(p)": 1}}, r"Did you mean 'omega2\(p\)'"),
        (sk.Normal(1), {"initial": {"omega2(p)": -1}}, "variance"),
        (sk.Normal(1), {"initial": {"sigma_add": 0}}, "above 0"),
    ],
)
def test_a_bad_model_is_refused_when_made(parameter, options, message):
    with pytest.raises(sk.ModelError, match=message):
        sk.Model("y = p * q", {"p": parameter, "q": sk.Normal(1)}, **options)


def test_changing_a_model_leaves_the_first_alone(model):
    changed = model.with_fixed({"ka": 2, "sigma_add": 1}).with_covariate("V", "Weight")
    assert changed.fixed == {"ka": 2, "sigma_add": 1}
    assert changed.with_initial({"sigma_add": 3}).fixed == {"ka": 2, "sigma_add": 3}
    assert changed.with_error("proportional").fixed == {"ka": 2}
    assert model.fixed == {}
    assert model.parameters["V"].covariates == ()
    assert pickle.loads(pickle.dumps(changed)) == changed != model
    with pytest.raises(AttributeError):
        model.error = "combined"


def test_a_fitted_model_can_lose_a_covariate_or_a_random_effect(model, fit):
    smaller = model.with_initial(fit.estimates).with_parameter("CL", sk.LogNormal(3, iiv=False))
    assert set(smaller.initial) == {"ka", "V", "CL", "omega2(ka)", "omega2(V)", "sigma_add"}


def test_a_column_named_sigma_is_not_an_error_term():
    design = sk.read_data(FRAME.assign(sigma=3), dv=False)
    model = sk.Model("y = p * sigma", {"p": sk.Normal(2)})
    assert sk.predict(model, design)["pred"].tolist() == [6, 6, 6]


def test_a_model_prints_what_it_stands_for(model):
    text = str(model.with_error("exponential").with_correlated([("V", "CL")]))
    assert "log(CL_i) = log(CL) + beta(CL,Weight) * Weight + eta_CL" in text
    assert "log(observed) = log(f) + sigma_add * eps" in text
    assert "(eta_V, eta_CL) ~ N(0, Omega)" in text
    assert "k = CL / V" in text
