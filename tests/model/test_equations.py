import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saemkit as sk
from saemkit.model.language._parser import parse_expression

TIMES = np.array([0.0, 0.5, 1.0, 2.0, 3.5])
DESIGN = sk.read_data(
    pd.DataFrame({"ID": 1, "TIME": TIMES, "Dose": 100, "a.b": 3, "SEX": list("fmfmf")}), dv=False
)


def predict(equations, a=2.0):
    return sk.predict(sk.Model(equations, {"a": sk.Normal(a)}), DESIGN)["pred"].to_numpy()


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("y = -a**2 + Dose / 4 - t * 3", 21 - TIMES * 3),
        ("y = a * (0.5 < t <= 2) + (t == 0 or t > 3) + (not t)", [2, 0, 2, 2, 1]),
        ("y = a if t < 1 and Dose else -a", [2, 2, -2, -2, -2]),
        ("y = a\nif t > 2:\n    y = 7\nelif t > 0.7:\n    z = 1\n    y += z", [2, 2, 3, 3, 7]),
        ("y = k * t\nk = a + 1", 3 * TIMES),
        (
            "y = t % a + t // a + min(a, t, 1) + pi",
            TIMES % 2 + TIMES // 2 + np.minimum(TIMES, 1) + np.pi,
        ),
        ("y = a * column('a.b') * (SEX == 'm')", [0, 6, 0, 6, 0]),
        ("y = a * log(t) if t > 0 else 0", np.r_[0, 2 * np.log(TIMES[1:])]),
        ("k = a\n      y = k * TIME", 2 * TIMES),
    ],
)
def test_equations_mean_what_python_would(equations, expected):
    assert predict(equations) == pytest.approx(expected)


def test_a_function_is_read_through_its_source():
    def plateau(t, a):
        """A docstring."""
        if t > a:
            return np.exp(a)
        rise = math.exp(t)
        return rise + 0

    assert predict(plateau) == pytest.approx([plateau(t, 2) for t in TIMES])


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("k = a\ny = Dosee * k", r"Line 2.*'Dosee'.*Did you mean 'Dose'"),
        ("rate = a\ny = rat * a", r"Line 2.*Did you mean 'rate'"),
        ("y = A * t", r"Line 1.*Did you mean 'a'"),
        ("y = expp(a)", r"Line 1.*Did you mean 'exp'"),
        ("y = exp(a, t)", "takes 1 argument"),
        ("y = a ^ 2", r"Write \*\*"),
        ("k = 1\ny = (a", "Line 2"),
        ("import os\ny = a", "Line 1"),
        ("y = a\nfor k in t: y = a", "Line 2"),
        ("y = a.__class__", "not allowed"),
        ("y = __import__('os').getcwd()", "not allowed"),
        ("y = [a][0]", "not allowed"),
        ("y = (lambda: a)()", "not allowed"),
        ("z = a", "no prediction"),
        ("y = t", "does not depend on the parameter a"),
        ("a = 2 * a\ny = a", "Line 1.*is a parameter"),
        ("Dose = Dose * a\ny = Dose", "Line 1.*depends on itself"),
        ("if t > 1:\n    y = a", "only one branch"),
        ("y = k\nk = a\nk = 2", "used before"),
        ("y = a * (SEX == 'male')", "never 'male'"),
        ("ddt[x] = -a * x\nlag[z] = 1\ny = x", "Line 2.*no state 'z'"),
        ("ddt[x] = -a * x\nx = 1\ny = x", "also a parameter.*init"),
        ("ddt[x] = -a * x\nbioav[x] = 1 / x\ny = x", "cannot depend on the state x"),
        ("ddt[x] = -a * x\ny = x * tad[x]", "only ddt may use tad"),
        ("ddt[x] = -a * x\ndose[x] = 1\ny = x", "cannot be assigned"),
        ("ddt[1] = -a\ny = 1", "Square brackets"),
        ("y = a * init[x]", "init.x. is used, but never assigned"),
        ("y = a\ny['b'] = a", "Name every output"),
        pytest.param("y = " + "a + " * 5000 + "a", "too deeply nested", id="long"),
    ],
)
def test_a_bad_equation_is_refused_with_its_line(equations, message):
    with pytest.raises(sk.SaemkitError, match=message):
        predict(equations)


TOKENS = ["y", "a", "t", "=", " ", "\n", "    ", "if ", "else", ":", "(", ")", "exp", "**", "-"]
TOKENS += ["1", "1e999", "'", ",", ".", "[", "]", "<", "\\", "#", "\0", "é", "y = a"]


@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join))
def test_any_text_gives_a_model_or_our_own_error(text):
    try:
        model = sk.Model(text, {"a": sk.Normal(1)})
    except sk.ModelError:
        return
    assert sk.Model(model.equations, model.parameters) == model


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "2", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<", ">="]), inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds("max(-{}, abs({})**2)".format, inner, inner),
    ),
    max_leaves=10,
)


@given(EXPRESSIONS, st.floats(-3, 3))
def test_random_expressions_agree_with_python(text, x):
    (value,) = parse_expression(text, "").evaluate(lambda _: np.array(x))
    assert value == pytest.approx(float(eval(text)))


@given(st.lists(st.tuples(*[st.sampled_from([0.5, 1.0, 3.0])] * 2), min_size=1, max_size=12))
def test_each_row_has_its_own_covariates_however_long_they_stay_the_same(rows):
    weight, crcl = np.transpose(rows)
    times = np.arange(len(rows), dtype=float)
    frame = pd.DataFrame({"ID": times // 7, "TIME": times, "WT": weight, "CRCL": crcl})
    model = sk.Model("y = exp(a * WT) * t + a / CRCL + WT", {"a": sk.Normal(2)})
    found = sk.predict(model, sk.read_data(frame, dv=False))["pred"]
    assert found.to_numpy() == pytest.approx(np.exp(2 * weight) * times + 2 / crcl + weight)
