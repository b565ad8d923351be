import datetime as dt
import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import saemkit as sk

STUDY = pd.DataFrame(
    {
        "ID": ["007", "007", "007", "A-12", "A-12"],
        "TIME": [0, 1 / 3, 2, 0, 1.5],
        "AMT": [100, 0, 0, 100, 0],
        "DV": [np.nan, 2.25, 1e-7, np.nan, 123456.789],
        "SITE": ["Zürich"] * 3 + ["=Nice"] * 2,
    }
)
SAS = Path(__file__).parents[1] / "fixtures" / "study.sas7bdat.gz"  # It holds STUDY.
OVER_A_CHANGE_OF_CLOCKS = ["2024-03-30 22:00", "2024-03-31 00:30", "2024-04-01 23:00"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
        for cell in (x for row in sheet.iter_rows() for x in row if x.data_type == "f"):
            cell.data_type = "s"
    book.save(path)
    return path


def rows_of(frame):
    return [list(frame.columns), *frame.to_numpy().tolist()]


def elapsed(times, options=None, **columns):
    frame = pd.DataFrame({"ID": 1, "TIME": times, "DV": 1} | columns)
    return sk.read_data(frame, **options or {}).table["TIME"].tolist()


def test_every_kind_of_file_and_any_frame_give_the_same_dataset(tmp_path):
    STUDY.to_csv(tmp_path / "a.csv", index=False)
    sources = [
        tmp_path / "a.csv",
        workbook(tmp_path / "a.xlsx", PK=[["Study 12"], [], *rows_of(STUDY)]),
    ]
    for version in 5, 8:
        sources.append(tmp_path / f"{version}.xpt")
        pyreadstat.write_xport(STUDY, sources[-1], file_format_version=version)
    STUDY.to_csv(tmp_path / "a.csv.gz", index=False)
    STUDY.set_index("ID").to_parquet(tmp_path / "a.parquet")
    sources += [tmp_path / "a.csv.gz", tmp_path / "a.parquet", SAS]
    sources += [STUDY.convert_dtypes(), STUDY.set_index("ID"), STUDY.set_index(["ID", "TIME"])]
    sources += [
        STUDY.set_axis([3, 3, "x", None, 2.5]),
        STUDY.astype({"ID": "category"}).astype({"AMT": "Int64"}),
    ]
    for source in sources:
        assert sk.read_data(source) == sk.read_data(STUDY)


def test_a_workbooks_errors_give_its_own_rows_and_its_sheets_need_a_choice(tmp_path):
    bad = [[], [None, "ID", "TIME", "DV"], [None, 1, 0, 2], [None, 1, "late", 3]]
    path = workbook(tmp_path / "a.xlsx", PK=rows_of(STUDY), PD=bad, Notes=[["By hand"]])
    with pytest.raises(sk.DataError, match=r"sheets PK, PD. Choose with sheet="):
        sk.read_data(path)
    with pytest.raises(sk.DataError, match=r"'late' \(row 4\)"):
        sk.read_data(path, sheet="PD")
    with pytest.raises(sk.DataError, match="Did you mean 'PK'"):
        sk.read_data(path, sheet="pk")
    assert "The sheet PK was read." in sk.read_data(path, sheet="PK").notes


def with_a_fault(folder, kind, column):
    """A workbook whose second sheet has an error, or a formula with no value, in row 5."""
    rows, path = rows_of(STUDY.astype(object).where(STUDY.notna(), "")), folder / "faulty.xlsx"
    if kind == "xls":
        book = xlwt.Workbook()
        book.add_sheet("Notes").row(0).set_cell_error(2, "#REF!")
        sheet = book.add_sheet("PK", cell_overwrite_ok=True)
        for (i, j), cell in np.ndenumerate(np.array(rows, object)):
            if (i, j) != (4, column):
                sheet.write(i, j, cell)
        sheet.row(4).set_cell_error(column, "#DIV/0!")
        book.save(path)
    elif kind == "zero":  # What XlsxWriter saves, as it cannot calculate.
        rows[4][column] = "=50*2"
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for i, row in enumerate(rows):
                sheet.write_row(i, 0, [x.lstrip("=") if x == "=Nice" else x for x in row])
    else:
        book = openpyxl.load_workbook(workbook(path, Notes=[["x", "y", "#REF!"]], PK=rows))
        book["PK"].cell(5, column + 1, "#DIV/0!" if kind == "error" else "=50*2")
        book.save(path)
    return path


@pytest.mark.parametrize("kind", ["xls", "error", "formula", "zero"])
def test_a_cell_with_no_value_is_refused_in_a_dose_and_named_in_a_covariate(tmp_path, kind):
    with pytest.raises(sk.DataError, match=r"'AMT' has .*\(cell C5\)"):
        sk.read_data(with_a_fault(tmp_path, kind, 2))
    data = sk.read_data(with_a_fault(tmp_path, kind, 4))
    assert "read as empty cells: E5." in data.summary()
    assert data.table["SITE"].isna().tolist() == [False, False, False, True, False]


def test_a_workbooks_own_numbers_are_never_regrouped_and_its_durations_keep_their_days(tmp_path):
    rows = [["ID", "TIME", "DV"], [1, 0, 1.234], [1, 1, "6,57"]]
    found = sk.read_data(workbook(tmp_path / "a.xlsx", PK=rows), decimal=",")
    assert found.observations["dv"].tolist() == [1.234, 6.57]
    for hours in [0, 12, 24, 50], [24, 36, 50]:
        book = openpyxl.Workbook()
        book.active.append(["ID", "TIME", "DV"])
        for k, hour in enumerate(hours, 2):
            book.active.append([1, hour / 24, 1])
            book.active.cell(k, 2).number_format = "h:mm"
        book.save(tmp_path / "a.xlsx")
        assert sk.read_data(tmp_path / "a.xlsx").table["TIME"].tolist() == pytest.approx(hours)
    rows = [["ID", "TIME", "DV"], [1, dt.time(0, 15), 1], [1, 0.5, 1]]
    with pytest.raises(sk.DataError, match=r"hours or days \(row 3\)"):
        sk.read_data(workbook(tmp_path / "a.xlsx", PK=rows))


@pytest.mark.parametrize("form", ["TIME8.", "TIME12.2", "HHMM5.", "HOUR4.", "MMSS8.", "E8601TM."])
def test_a_sas_duration_keeps_its_days(tmp_path, form):
    frame = pd.DataFrame({"ID": 1, "TIME": [0, 1800, 50 * 3600.0], "DV": 1})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"TIME": form})
    assert sk.read_data(tmp_path / "a.xpt").table["TIME"].tolist() == [0, 0.5, 50]


@pytest.mark.parametrize(
    ("form", "hour"),
    [(x, 3600) for x in ("DATETIME23.3", "E8601DT19.", "IS8601DT.", "MDYAMPM.")]
    + [(x, 1 / 24) for x in ("DATE7.", "YYMMDDN8.", "WORDDATE18.", "E8601DA10.")],
)
def test_a_sas_date_is_known_by_any_of_its_formats(tmp_path, form, hour):
    hours = 24 * np.array([23_000, 23_001, 23_040])
    frame = pd.DataFrame({"ID": 1, "TIME": np.round(hours * hour), "DV": 1})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"TIME": form})
    found = sk.read_data(tmp_path / "a.xpt", time_unit="h")
    assert found.table["TIME"].tolist() == [0, 24, 960]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_short_is_refused(tmp_path, version):
    """Version 5 cut at the end of both a row and a record is a whole file of fewer rows."""
    frame = pd.DataFrame({"ID": 1, "TIME": range(100), "DV": 1.5})
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", file_format_version=version)
    content = path.read_bytes()
    for lost in (x for x in range(40, 2400, 40) if version == 8 or x % 240):
        path.write_bytes(content[:-lost])
        with pytest.raises(sk.DataError, match="cut short"):
            sk.read_data(path)


def test_a_dose_with_no_amount_is_refused():
    with pytest.raises(sk.DataError, match=r"empty on a dose's row \(row 0\)"):
        sk.read_data(STUDY.assign(EVID=[1, 0, 0, 1, 0], AMT=[None, 0, 0, 0, 0]))


@pytest.mark.parametrize("form", [float, str, "{:.1f}".format, "{:.4E}".format])
def test_a_code_is_the_same_however_its_number_is_written(form):
    codes = {"ID": [2, 2, 2], "CMT": [2, 1, 1], "DVID": [1, 2, 1], "EVID": [1, 0, 0]}
    frame = pd.DataFrame(codes | {"TIME": [0, 1, 2], "AMT": [9, 0, 0], "DV": 1})
    written = frame.assign(**{name: frame[name].map(form) for name in codes})
    assert sk.read_data(written) == sk.read_data(frame)


def test_a_workbooks_own_dates_times_and_flags_are_understood(tmp_path):
    rows = [["ID", "DATE", "TIME", "DV", "BLQ", "LLOQ"]]
    rows += [[1, dt.date(2024, 2, 28), dt.time(23, 30), 5, False, 1]]
    rows += [[1, dt.date(2024, 3, 1), dt.time(0, 15), 0, True, 1]]
    found = sk.read_data(workbook(tmp_path / "a.xlsx", PK=rows)).observations
    assert found[["time", "dv", "cens"]].to_numpy().tolist() == [[0, 5, 0], [24.75, 1, 1]]
    stamps = [dt.datetime(2024, 1, 1, 22, 30), dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 2, 1)]
    path = workbook(tmp_path / "b.xlsx", PK=[["ID", "TIME", "DV"], *([1, x, 2] for x in stamps)])
    assert sk.read_data(path).observations["time"].tolist() == [0, 1.5, 2.5]


@pytest.mark.long
@given(cut=st.integers(0, 20_000), change=st.binary(max_size=4))
def test_a_damaged_file_of_any_kind_gives_data_or_our_own_error(tmp_path_factory, cut, change):
    folder = tmp_path_factory.getbasetemp()
    if not (folder / "whole.xpt").exists():
        workbook(folder / "whole.xlsx", PK=rows_of(STUDY))
        pyreadstat.write_xport(STUDY, folder / "whole.xpt")
        STUDY.to_parquet(folder / "whole.parquet")
        STUDY.to_csv(folder / "whole.gz", index=False)
        with_a_fault(folder, "xls", 4).rename(folder / "whole.xls")
        (folder / "whole.sas7bdat").write_bytes(gzip.decompress(SAS.read_bytes()))
    for path in folder.glob("whole.*"):
        content = path.read_bytes()
        place = cut % len(content)
        (folder / "harmed").write_bytes(
            content[:place] + change + content[place + len(change) :] * bool(change)
        )
        try:
            assert len(sk.read_data(folder / "harmed").observations)
        except sk.DataError as error:
            assert str(error)


@pytest.mark.parametrize(
    ("times", "columns"),
    [
        (["2024-02-28 22:00", "2024-02-29 00:30:00", "2024-03-01T22:00"], {}),
        (["28/02/2024 10:00 PM", "29/02/2024 12:30 AM", "01/03/2024 10:00 pm"], {}),
        (["2/28/24 22:00", "2/29/24 0:30", "3/1/24 22:00"], {}),
        (["28FEB2024:22:00:00", "29FEB2024:00:30:00", "01MAR2024:22:00:00"], {}),
        (["2024-02-28T22:00Z", "2024-02-29T02:30+02:00", "2024-03-01T17:00-05:00"], {}),
        (["22:00", "0:30", "22:00"], {"DATE": ["28.02.2024", "29.02.2024", "1.3.2024"]}),
        (["22:00", "0:30", "22:00"], {"Date": ["Feb 28, 2024", "Feb 29, 2024", "March 1, 2024"]}),
        (["22:00", "0:30", "22"], {"DATE": [1, 2, 3]}),
        (["22:00", "0:30", "22:00"], {"DAT1": ["01/02/2024", "02/02/2024", "03/02/2024"]}),
        (["0:00", "2:30", "48:00"], {}),
        (pd.to_datetime(["2024-02-28 22:00", "2024-02-29 00:30", "2024-03-01 22:00"]), {}),
        (pd.DatetimeIndex(OVER_A_CHANGE_OF_CLOCKS, tz="Europe/Paris"), {}),
        (pd.to_timedelta([0, 2.5, 48], "h"), {}),
    ],
)  # fmt: skip
def test_clock_times_and_dates_become_hours(times, columns):
    assert elapsed(times, **columns) == [0, 2.5, 48]


def test_each_subject_starts_its_own_clock_and_durations_keep_their_origin():
    assert elapsed(["8:00", "9:30", "14:00", "14:15"], ID=[1, 1, 2, 2]) == [0, 1.5, 0, 0.25]
    assert elapsed(["8:00", "9:30", "7:00", "9:00"], OCC=[1, 1, 2, 2]) == [0, 1.5, 0, 2]
    assert elapsed(["8:00", "7:00", "9:00"], {"repeated_ids": "split"}, ID=[1, 2, 1]) == [0, 0, 0]
    with pytest.raises(sk.DataError, match="needs a column of numbers"):
        elapsed(["8:00", "9:00"], {"keep": [("TIME", ">", 0)]})
    assert elapsed(["0:15", "1:30"]) == [0.25, 1.5]
    assert elapsed(["1:00", "2:00"], {"time_of_day": False, "time_unit": "min"}) == [60, 120]
    assert elapsed(pd.to_timedelta([1, 2], "h")) == [1, 2]
    assert elapsed(["2024-01-01", "2024-01-08"], {"time_unit": "days"}) == [0, 7]
    data = sk.read_data(pd.DataFrame({"ID": 1, "TIME": ["8:00", "9:00"], "DV": 1}))
    assert "TIME is now in h since each subject's earliest row" in data.summary()


def test_two_readings_are_both_named_with_the_option_that_chooses():
    dates = ["01/02/2024", "01/03/2024"]
    with pytest.raises(sk.DataError, match=r"01 February 2024 or 02 January 2024.*'dmy'.*'mdy'"):
        elapsed(dates)
    assert [elapsed(dates, {"date_order": x})[1] for x in ("dmy", "mdy")] == [29 * 24, 24]
    with pytest.raises(sk.DataError, match=r"row 1.*date='DATE'.*date=False"):
        elapsed([22, 6], DATE=["2024-01-01", "2024-01-02"])
    assert elapsed([22, 6], {"date": "DATE"}, DATE=["2024-01-01", "2024-01-02"]) == [0, 8]
    assert elapsed([22, 6], DATE=["2024-01-01", "2024-01-09"], EVID=[0, 3]) == [22, 6]


@pytest.mark.parametrize(
    ("times", "columns", "message"),
    [
        (["22:00", "06:00"], {}, r"clock goes back \(row 1\)"),
        (["8:00", "8:75"], {}, r"'8:75', which is not a time \(row 1\)"),
        (["2024-01-01 8:00", "9:00"], {}, r"not a date like the others \(row 1\)"),
        (["8:00", "9:00"], {"DATE": ["2023-02-28", "2023-02-29"]}, r"not a date.*row 1"),
        (["8:00", "9:00"], {"DATE": ["2023-02-28", None]}, r"not a date.*row 1"),
        (["13/01/2024", "01/13/2024"], {}, "not a date like the others"),
        (["2024-01-01 8:00Z", "2024-01-01 9:00"], {}, "time zone"),
        (["2024-01-01 8:00", "2024-01-02"], {}, r"no time of day \(row 1\)"),
    ],
)
def test_an_unclear_time_is_refused_with_its_row(times, columns, message):
    with pytest.raises(sk.DataError, match=message):
        elapsed(times, **columns)


def test_the_first_several_problems_are_listed_together(tmp_path):
    (path := tmp_path / "a.csv").write_text("ID,TIME,DV,AMT\n1,x,2,0\n1,2,y,0\n1,3,4,z\n")
    with pytest.raises(sk.DataError, match=r"'x' \(line 2.*\n.*'y' \(line 3.*\n.*'z' \(line 4"):
        sk.read_data(path)
    path.write_text("ID,TIME,DV,AMT,EVID\n,1,2,0,0\n1,2,3,-5,0\n1,,4,0,0\n1,4,5,0,9\n")
    with pytest.raises(sk.DataError) as refusal:
        sk.read_data(path)
    assert all(f"(line {k})" in str(refusal.value) for k in (2, 3, 4, 5))
