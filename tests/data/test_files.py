import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saemkit as sk

PLAIN = "ID,TIME,DV,SITE\n1,0.5,2.25,Zürich\n1,2,.,Zürich\n2,0.5,1.5,Nice\n2,2,0.75,Nice\n"


def read(tmp_path, content, **options):
    path = tmp_path / "study.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sk.read_data(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".5", ",5").replace(".25", ",25").replace(".75", ",75"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n\n"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("ID,TIME,DV", " id , Time ,dv "),
        "#" + PLAIN,
        "Study 12,,,\n# exported on Monday\n" + PLAIN,
        PLAIN.replace("SITE\n", "SITE\n,h,mg/L,\n"),
        PLAIN.replace("Nice", '"Nice"').replace(",.,", ",NA,"),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, content):
    data = read(tmp_path, content)
    assert data.observations.to_numpy().tolist() == [[1, 0.5, 2.25], [2, 0.5, 1.5], [2, 2, 0.75]]
    assert data.table["SITE"].tolist() == ["Zürich", "Zürich", "Nice", "Nice"]


def test_a_column_may_be_named_by_a_number(tmp_path):
    data = read(tmp_path, "ID,TIME,DV,2024\n1,1,2,5\n1,2,3,5\n")
    assert data.table["2024"].tolist() == [5, 5]


def test_guesses_are_listed_in_the_summary(tmp_path):
    text = "A title\nID;TIME;DV;SITE\n;h;mg/L;\n1;0,5;2;Zürich\n"
    summary = read(tmp_path, text.encode("cp1252")).summary()
    for guess in "Windows-1252", "comments: line 1", "Line 3 was read as units", "decimal marks":
        assert guess in summary
    assert "DV (mg/L)" in summary


def test_a_comma_with_two_readings_is_refused_until_one_is_chosen(tmp_path):
    text = "ID;TIME;DV\n1;1;1,234\n"
    with pytest.raises(sk.DataError, match=r"Line 2.*1\.234 or 1234.*decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",").observations["dv"].item() == 1.234
    assert read(tmp_path, text, decimal=".").observations["dv"].item() == 1234


def test_records_switched_off_with_a_c_are_left_out(tmp_path):
    data = read(tmp_path, "C,ID,TIME,DV\n.,1,1,2\nC,1,2,99\n.,1,3,4\n")
    assert data.observations["dv"].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# note\nID,TIME,DV\n1,1,2\n\n1,2,2.o\n", r"'DV' must hold numbers.*'2\.o' \(line 5\)"),
        ("ID,TIME,DV\n1,1,2\n1,2\n1,3,4\n", "line 3 has 2 cells"),
        ("ID,TIME,DV\n1,1,2\n1,,3\n", r"'TIME' is empty \(line 3\)"),
        ("ID,TIME,DV\n1,1,2\n,2,3\n", r"'ID' is empty \(line 3\)"),
        ("ID,TIME,DV\n1,1,2\n1,2,1e999\n", r"must hold numbers.*line 3"),
        ("ID,TIME,DV\n1,1,2\nTotal,1,2\n", r"names a summary.*line 3"),
        ("ID,TIME,DV,DV\n1,1,2,3\n", "More than one column is named DV"),
        ("ID,TIME,DV\n", "no rows"),
        ("1,1,2\n1,2,3\n", "no header"),
        (b"PK\x03\x04\x00\x00", "cannot be read as a workbook"),
        (b"\x89PNG\x00\x00", "not delimited text"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(sk.DataError, match=message):
        read(tmp_path, content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(sk.DataError, match=r"absent\.csv"):
        sk.read_data(tmp_path / "absent.csv")


def test_the_checksum_is_the_files(tmp_path):
    assert read(tmp_path, PLAIN).checksum == hashlib.sha256(PLAIN.encode()).hexdigest()


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_keep_every_digit(tmp_path_factory, values):
    text = "ID,TIME,DV\n" + "".join(f"1,{k},{value!r}\n" for k, value in enumerate(values))
    assert np.array_equal(read(tmp_path_factory.getbasetemp(), text).observations["dv"], values)


@given(st.sampled_from(["", "ID,TIME,DV\n", "ID TIME DV X\n"]), st.text('0123,;. \n"#<eIDVx-'))
def test_any_text_gives_data_or_our_own_error(tmp_path_factory, header, text):
    try:
        data = read(tmp_path_factory.getbasetemp(), header + text)
    except sk.DataError:
        return
    assert "observation" in data.summary()
