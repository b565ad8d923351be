"""Equivalent inputs give equal results, or a question whose answer makes them equal."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saemkit as sk

# The decimal mark, the mark between groups, and the separator.
LOCALES = [(".", "", ","), (".", ",", ","), (".", ",", "\t"), (".", "'", ";"), (".", "", ";")]
LOCALES += [(",", "", ";"), (",", ".", ";"), (",", "\u00a0", ";"), (",", " ", "\t"), (",", "", ",")]
NUMBERS = st.tuples(st.integers(1, 10**7), st.integers(0, 4))
DATES = {
    "ymd": ["%Y-%m-%d", "%Y/%m/%d", "%y-%m-%d", "%Y.%m.%d"],
    "dmy": ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%y", "%d/%m/%y", "%d-%b-%Y", "%d %B %Y", "%d%b%Y"],
    "mdy": ["%m/%d/%Y", "%m/%d/%y", "%b %d, %Y"],
}
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
MODEL = sk.Model(
    'ddt[c] = -k * WT / 70 * c\ny["cp"] = c\ny["effect"] = 10 + c',
    {"k": sk.LogNormal(0.1)},
)


def read_or_answer(source, question, **answer):
    try:
        return sk.read_data(source)
    except sk.DataError as error:
        assert any(word in str(error) for word in question), error
    return sk.read_data(source, **answer)


@pytest.mark.long
@settings(max_examples=300)
@given(st.sampled_from(LOCALES), st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=4))
def test_any_local_spelling_of_numbers_gives_the_same_numbers(tmp_path_factory, locale, rows):
    decimal, grouping, separator = locale
    marks = str.maketrans({".": decimal, ",": grouping})
    cells = [[f"{n / 10**k:,.{k}f}".translate(marks) for n, k in row] for row in rows]
    frame = pd.DataFrame(cells, columns=["DV", "WT"]).assign(ID=1, TIME=range(len(rows)))
    frame.to_csv(path := tmp_path_factory.getbasetemp() / "local.csv", sep=separator, index=False)
    table = read_or_answer(path, ["decimal="], decimal=decimal).table
    assert table[["DV", "WT"]].to_numpy().tolist() == [[n / 10**k for n, k in row] for row in rows]


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("form", ["{:.3E}", "{:.3e}", "{:.4g}", "{:+.3f}", "{:.0e}", "{:.6f}"])
def test_any_format_of_a_number_gives_what_python_reads(tmp_path, form, decimal):
    generator = np.random.default_rng(0)
    texts = list(map(form.format, generator.normal(size=200) * 10 ** generator.uniform(-9, 9, 200)))
    frame = pd.DataFrame({"ID": 1, "TIME": 1, "DV": [x.replace(".", decimal) for x in texts]})
    frame.to_csv(tmp_path / "a.csv", sep="\t", index=False)
    assert sk.read_data(tmp_path / "a.csv").table["DV"].tolist() == list(map(float, texts))


@pytest.mark.long
@settings(max_examples=300)
@given(
    st.sampled_from([(order, form) for order, forms in DATES.items() for form in forms]),
    st.sampled_from(CLOCKS),
    st.booleans(),
    st.dates(dt.date(1995, 1, 1), dt.date(2030, 1, 1)),
    st.lists(st.integers(1, 60 * 24 * 500), min_size=2, max_size=5),
)
def test_any_local_spelling_of_dates_gives_the_same_hours(date, clock, is_split, first, gaps):
    minutes = np.cumsum([0, *gaps])
    stamps = pd.Timestamp(first) + pd.to_timedelta(487 + minutes, "min")
    days, times = stamps.strftime(date[1]), stamps.strftime(clock)
    columns = {"DATE": days, "TIME": times} if is_split else {"TIME": days + " " + times}
    frame = pd.DataFrame(columns).assign(ID=1, DV=1)
    found = read_or_answer(frame, ["date_order="], date_order=date[0]).table["TIME"]
    assert found.tolist() == pytest.approx(minutes / 60)


def study(generator, restarts, doses_label):
    """Three occasions, with each row's true prediction. No two rows are at one time."""
    rows = []
    for subject in 1, 2, 3:
        weight, given = generator.uniform(50, 90), []
        for occasion in 1, 2, 3:
            start, amount = 0 if restarts else 24 * (occasion - 1), generator.uniform(50, 200)
            given = [*([] if restarts else given), (start, amount)]
            own = {"ID": subject, "WT": weight, "OCC": occasion}
            rows.append(own | {"TIME": start, "AMT": amount, "OCC": doses_label(occasion)})
            for k, time in enumerate(start + np.sort(generator.uniform(0.1, 23, 4))):
                c = sum(x * np.exp(-0.1 * weight / 70 * (time - t)) for t, x in given)
                sample = {"TIME": time, "DV": 1, "DVID": 1 + k % 2, "TRUE": c + 10 * (k % 2)}
                rows.append(own | sample)
    return pd.DataFrame(rows)


ORDERS = {
    "as collected": lambda x, _: x,
    "by time": lambda x, _: x.sort_values(["ID", "TIME"], kind="stable"),
    "by time alone": lambda x, _: x.sort_values("TIME", kind="stable"),
    "by output": lambda x, _: x.sort_values("DVID", kind="stable", na_position="first"),
    "doses last": lambda x, _: x.sort_values(["ID", "AMT"], kind="stable", na_position="first"),
    "backwards": lambda x, _: x[::-1],
    "shuffled": lambda x, generator: x.sample(frac=1, random_state=generator),
}
LABELS = {"own": lambda k: k, "none": lambda _: None, "zero": lambda _: 0}


@pytest.mark.sweep
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("restarts", "label"), [(True, "own"), (False, "own"), (False, "none"), (False, "zero")]
)
def test_any_order_of_rows_gives_the_same_predictions(order, restarts, label):
    generator = np.random.default_rng(5)
    for _ in range(5):
        frame = ORDERS[order](study(generator, restarts, LABELS[label]), generator)
        data = read_or_answer(
            frame, ["washouts=", "repeated_ids="], washouts=restarts, repeated_ids="merge"
        )
        found = sk.predict(MODEL, data)["pred"]
        assert found.tolist() == pytest.approx(frame["TRUE"].dropna().tolist())


@pytest.mark.parametrize("order", ORDERS)
def test_unlabelled_doses_of_a_cross_over_are_placed_rightly_or_refused(order):
    generator = np.random.default_rng(6)
    for _ in range(5):
        frame = ORDERS[order](study(generator, True, LABELS["none"]), generator)
        try:
            found = sk.predict(MODEL, sk.read_data(frame, repeated_ids="merge"))["pred"]
        except sk.DataError:
            assert order != "as collected"
        else:
            assert found.tolist() == pytest.approx(frame["TRUE"].dropna().tolist())
