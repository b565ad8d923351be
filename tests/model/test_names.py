"""A name never quietly stands for something that the user did not mean."""

import numpy as np
import pytest

import saemkit as sk
from saemkit.model.language._spelling import is_slip

MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


def design(**covariates):
    return sk.regimen([], [2], covariates=covariates)


@pytest.mark.parametrize(("text", "covariates"), [("y = a * 0.5**pi", []), ("y = a", ["2 * pi"])])
def test_a_column_named_pi_is_not_taken_for_the_constant(text, covariates):
    model = sk.Model(text, {"a": sk.Normal(3, covariates=covariates)})
    with pytest.raises(sk.ModelError, match=r'column\("pi"\) or math.pi'):
        sk.predict(model, design(pi=1))
    plain = sk.Model('y = a * column("pi") + math.pi', {"a": sk.Normal(3)})
    assert sk.predict(plain, design(pi=2))["pred"].item() == 6 + np.pi


@pytest.mark.parametrize("written", [MICRO, MU])
@pytest.mark.parametrize("declared", [MICRO, MU])
def test_either_form_of_a_letter_names_a_parameter_or_a_column(written, declared):
    model = sk.Model(f"y = {written} * t + {written}g", {declared: sk.LogNormal(3)})
    assert sk.predict(model, design(**{f"{declared}g": 1}))["pred"].item() == pytest.approx(7)


def test_a_slip_does_not_read_a_column_in_place_of_an_assignment():
    model = sk.Model("weight = 70 + a\ny = a * Weight", {"a": sk.Normal(1)})
    with pytest.raises(sk.ModelError, match="weight is never used, and Weight is read"):
        sk.predict(model, design(Weight=5))
    helper = sk.Model("Weights = Weight / 70\ny = a * Weight", {"a": sk.Normal(1)})
    assert sk.predict(helper, design(Weight=5))["pred"].item() == 5


@pytest.mark.parametrize("value", ["0.5", "1", "70", "k"])
def test_what_nothing_depends_on_is_noted(value):
    text = f"ddt[gut] = -k * gut\nddt[body] = k * gut\nF1 = {value}\nWT = 70\ny = gut / WT"
    model = sk.Model(text, {"k": sk.LogNormal(0.1)}, initial={"omega2(k)": 0.1, "sigma_add": 1})
    data = sk.simulate(model, sk.regimen(sk.Dose(100), [1, 2], covariates={"WT": 50}))
    notes = " ".join(sk.evaluate(model, data).notes)
    assert "Nothing that is predicted depends on F1, body." in notes
    assert "do not read, the column WT." in notes


def test_a_level_in_the_wrong_case_is_not_simply_false():
    model = sk.Model('y = a * (SEX == "Female")', {"a": sk.Normal(1)})
    assert sk.predict(model, design(SEX="male"))["pred"].item() == 0
    with pytest.raises(sk.DataError, match="Did you mean 'female'"):
        sk.predict(model, design(SEX="female"))


def test_slips_are_told_from_families_of_names():
    slips = [
        ("centrl", "central"),
        ("cnetral", "central"),
        ("Cp", "cp"),
        ("WGT", "WT"),
        ("pc", "cp"),
    ]
    others = [("V2", "V"), ("k12", "k21"), ("ka", "k"), ("CL", "V"), ("kon", "koff"), ("V", "V")]
    assert [is_slip(*pair) for pair in slips + others] == [True] * 5 + [False] * 6
