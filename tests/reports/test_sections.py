import math
from xml.etree import ElementTree

import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import saemkit as sk
from saemkit import reports
from saemkit.reports._equations import typeset
from saemkit.reports._flows import flows_of

_EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "c", "2"]),
    lambda x: (
        st.builds("({}) {} ({})".format, x, st.sampled_from(["+", "-", "*", "/", "**"]), x)
        | st.builds("{}({})".format, st.sampled_from(["-", "exp", "sqrt"]), x)
    ),
    max_leaves=6,
)


def as_read(node):
    """Python for what a reader sees, to whom a row without brackets is no group."""
    parts = [as_read(x) for x in node]
    match node.tag.rpartition("}")[2]:
        case "mfrac":
            return "(({}) / ({}))".format(*parts)
        case "msup":
            return "{} ** ({})".format(*parts)
        case "msqrt":
            return f"sqrt({parts[0]})"
    return (node.text or "").replace("⋅", "*").replace("\N{MINUS SIGN}", "-") + "".join(parts)


@given(_EXPRESSIONS)
def test_a_typeset_equation_reads_as_the_same_number(expression):
    values = {"a": 0.7, "b": 1.3, "c": 1.9, "exp": math.exp, "sqrt": math.sqrt}
    try:
        expected = eval(expression, values)
    except (ArithmeticError, ValueError, TypeError):
        assume(False)
    exec(as_read(ElementTree.fromstring(typeset(f"y = {expression}"))), values)
    assert values["y"] == pytest.approx(expected)


def test_the_diagram_has_the_flows_that_the_equations_state():
    equations = """
        ddt[depot] = -ka * depot
        ddt[central] = ka * depot - CL * cp - Q * (cp - deep / V2)
        ddt[deep] = Q * (cp - deep / V2)
        ddt[R] = kin * (1 - cp / (cp + IC50)) - kout * R
        cp = central / V
        y = R
    """
    names = ["ka", "CL", "Q", "V", "V2", "kin", "kout", "IC50"]
    assert set(flows_of(sk.Model(equations, dict.fromkeys(names, sk.LogNormal(1))))) == {
        ("depot", "central", ("ka",), False),
        ("central", None, ("CL",), False),
        ("central", "deep", ("Q",), False),
        ("deep", "central", ("Q",), False),
        (None, "R", ("kin",), False),
        ("R", None, ("kout",), False),
        ("central", "R", ("IC50",), True),
    }


def test_the_disposition_counts_censored_and_flagged_rows(model, data):
    frame = data.table.assign(MDV=lambda x: (x.index % 20 == 3) * 1)
    fit = sk.fit(model, sk.read_data(frame, **data.roles).censor(loq=2))
    counted = frame[frame["MDV"] == 0]
    row = reports.disposition(fit).parts[0].iloc[0]
    assert row.to_dict() == {
        "Subjects": "12",
        "Rows": "114",
        "For each": "9 to 10",
        "Censored": str((counted["Concentration"] < 2).sum()),
        "Flagged out": "6",
    }


def test_the_disposition_counts_events():
    rows = sk.datasets.toxicity().table.query("DVID == 'event'")[["ID", "TIME", "DV"]]
    model = sk.Model("y = event(1 / Te)", {"Te": sk.LogNormal(99, iiv=False)})
    row = reports.disposition(sk.fit(model, sk.read_data(rows))).parts[0].iloc[0]
    assert (int(row["Events"]), "Censored" in row) == (rows["DV"].sum(), False)


def test_covariates_are_described_by_subject_and_not_by_row():
    frame = pd.DataFrame({"ID": [1, 1, *range(1, 8)], "TIME": [1, 2, *[3] * 7], "DV": 1.0})
    frame = frame.assign(WT=[10, 11, 12, 20, 30, 40, 50, 60, 140], SEX=[*"fffmmmfmf"])
    data = sk.read_data(frame.assign(STAGE=[1, 1, 1, 2, 3, 4, 5, 6, 6]))
    table = reports.covariates(data).parts[0]
    assert table.loc["WT"].tolist() == ["40", "50 (43.2)", "10 to 140", "1"]
    assert table.loc["SEX"].iloc[0] == "f (n = 3); m (n = 4)"
    assert table.loc["STAGE"].iloc[0].endswith("5 (n = 1); 6 (n = 2)")
    assert data.covariates == ("SEX", "STAGE")


def test_the_estimates_have_the_bootstraps_intervals_and_refuse_an_unknown_name(fit):
    bootstrap = sk.bootstrap(fit, n=39, workers=1)
    text = reports.estimates(fit, None, bootstrap).parts[1].loc[("Fixed effects", "V")]
    ends = [float(x) for x in text["By bootstrap"].split(" to ")]
    assert ends == pytest.approx(bootstrap.table().loc["V", ["lower", "upper"]].tolist(), abs=0.051)
    with pytest.raises(sk.SaemkitError, match="Did you mean 'CL'"):
        reports.estimates(fit, {"Cl": "L/h"})


def test_keywords_take_literals_and_doses():
    found = reports.keywords('regimens={"a": [Dose(5, every=24, count=2)]}, **{"a b": -1}')
    assert found == {"regimens": {"a": [sk.Dose(5, every=24, count=2)]}, "a b": -1}


@pytest.mark.parametrize(
    "text", ["1", "a=", "a=print(1)", "a=b", "a=1)(b=2", "**3", "a=" + "[" * 500]
)
def test_keywords_run_no_code(text, capsys):
    with pytest.raises(sk.SaemkitError, match="Write it as in"):
        reports.keywords(text)
    assert not capsys.readouterr().out
