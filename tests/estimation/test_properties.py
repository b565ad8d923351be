from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saemkit as sk
from support.calculus import assert_within

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
# Text that is neither empty, a number, nor a mark of a missing value or a comment.
WORDS = st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=12).map("w{}w".format)


@settings(max_examples=15)
@given(
    powers=st.tuples(*[st.integers(-6, 6)] * 2),
    order=st.permutations(range(1, 13)),
    labels=st.lists(WORDS, min_size=12, max_size=12, unique=True),
    junk=st.lists(st.one_of(st.none(), st.floats(), st.text(max_size=5)), min_size=1, max_size=5),
)
def test_units_order_labels_and_unused_columns_change_no_result(
    model, data, fit, powers, order, labels, junk
):
    per_volume, per_time = (10.0**power for power in powers)
    frame = data.table.set_index("Id").loc[order].reset_index()
    frame["Id"], frame["junk"] = (
        [labels[k - 1] for k in frame["Id"]],
        pd.Series((junk * 120)[:120], dtype=object),
    )
    frame["Concentration"] *= per_volume
    frame["Time"] *= per_time
    factors = {"ka": 1 / per_time, "V": 1 / per_volume, "CL": 1 / (per_volume * per_time)}
    start = model.with_initial({name: model.initial[name] * x for name, x in factors.items()})
    found = sk.fit(start, sk.read_data(frame))
    scale = pd.Series(factors | {"sigma_add": per_volume}).reindex(fit.se.index, fill_value=1)
    assert_within(found.estimates / scale, fit.estimates, fit.se, 0.1)
    np.testing.assert_allclose(found.se / scale, fit.se, rtol=0.05)
    assert found.loglik + 120 * np.log(per_volume) == pytest.approx(fit.loglik, abs=0.02)
    own = found.individual.loc[labels, "V"] * per_volume
    np.testing.assert_allclose(own, fit.individual["V"], rtol=0.005)


@settings(max_examples=40)
@given(rows=st.lists(st.tuples(WORDS, NUMBERS, NUMBERS, st.none() | WORDS), min_size=1, max_size=6))
def test_writing_and_reading_data_loses_nothing(tmp_path_factory, rows):
    frame = pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["ID", "TIME", "DV", "NOTE"])
    data, path = sk.read_data(frame), tmp_path_factory.getbasetemp() / "data.csv"
    data.table.to_csv(path, index=False)
    assert sk.read_data(path, separator=",") == data


@settings(max_examples=25)
@given(
    name=WORDS,
    cells=st.lists(st.none() | WORDS, min_size=1, max_size=4),
    numbers=st.lists(st.floats(), min_size=64, max_size=64),
)
def test_saving_a_fit_loses_nothing(tmp_path_factory, fit, name, cells, numbers):
    data = sk.read_data(
        fit.data.table.assign(**{name: (cells * 120)[:120], "x": (numbers * 2)[:120]})
    )
    odd = replace(
        fit, data=data, warnings=(name,), _covariances={"louis": np.reshape(numbers, (8, 8))}
    )
    odd.save(path := tmp_path_factory.getbasetemp() / "fit.saemkit")
    again = sk.load(path)
    assert (again.data, again.warnings, again.model) == (data, (name,), fit.model)
    assert again.covariance.equals(odd.covariance)
    assert again.trace.equals(fit.trace)


def test_code_in_a_column_name_or_a_saved_fit_is_never_run(model, data, fit, tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    named = sk.read_data(data.table.rename(columns={"Weight": code}))
    found = sk.fit(model.with_parameter("CL", sk.LogNormal(0.5, covariates=[code])), named)
    assert found.loglik == pytest.approx(fit.loglik, abs=0.02)
    fit.save(path := tmp_path / "fit.saemkit")
    text = path.read_text()
    for old in "k = CL / V", '"constant"', '"LogNormal"':
        path.write_text(text.replace(old, code if old[0] != '"' else f'"{code}"'))
        with pytest.raises(sk.SaemkitError):
            sk.load(path)
    assert not (tmp_path / "ran").exists()
