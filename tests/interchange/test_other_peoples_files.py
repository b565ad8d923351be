"""Other people's habits, archives, limits, what is refused, and any text at all."""

import re
import warnings
import zipfile
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import saemkit as sk
from support.runs import PK, nonmem, study, write_finished_run, write_project, write_stream

REFUSED = {
    "verbatim": ({"PK": PK + '\n"      CALL MINE(V)'}, r"line 8, .*verbatim FORTRAN is never run"),
    "call": ({"PK": PK + "\nCALL MINE(V)"}, "line 8, `CALL MINE"),
    "routine": (
        {"SUBROUTINES": "ADVAN1 TRANS2 OTHER=mine.f90", "PK": PK + " * FUNCA(V)"},
        "FORTRAN",
    ),
    "routine for $PK": ({"SUBROUTINES": "ADVAN1 PK=mine.f90"}, "line 4, .*FORTRAN"),
    "level": ({"LEVEL": "SID=(2[1])"}, r"line 14, `\$LEVEL"),
    "record": ({"WHATEVER": "1"}, r"line 14, `\$WHATEVER"),
    "misspelt": ({"PK": PK + " * WEIGHT"}, "line 7, .*WEIGHT is never assigned"),
    "syntax": ({"PK": PK + " * (2"}, "line 7, .*it ends too soon"),
    "open block": ({"PK": "IF (WT.GT.1) THEN\n" + PK}, "line 5, .*never ends"),
    "undeclared": ({"PK": PK + " * THETA(3)"}, r"line 7, .*declares no THETA\(3\)"),
    "missing": ({"PK": "CL = THETA(1)"}, "line 4, .*needs V"),
    "carried": ({"PK": PK + " + X\nX = X + CL"}, "line 7, .*X keeps its value"),
    "amount": ({"PK": PK + " + A(1)"}, "line 7, .*know an amount"),
    "truncated": ({"ERROR": "YLO = 1\nY = F + EPS(1)"}, "line 8, .*Use the M3"),
    "class": ({"PK": PK + " * MIXNUM"}, r"line 7, .*needs a \$MIX"),
    "variance": ({"OMEGA": "BLOCK(2) 0.1 0.5 0.1"}, "line 11, .*not positive definite"),
    "bounds": ({"THETA": "(3, 2) 20"}, "line 10, .*rising order"),
    "format": ({"DATA": "data.csv (5F10.0)"}, "line 3, .*FORTRAN format"),
    "and": ({"DATA": "data.csv IGNORE=(ID.EQ.1.AND.WT.EQ.55)"}, "line 3, .*write the conditions"),
    "prior": ({"PRIOR": "TNPRI"}, "line 14, .*only NWPRI"),
    "brackets": ({"PK": PK + " * " + "(" * 51 + "1" + ")" * 51}, "line 7, .*beyond 50 levels"),
    "blocks": ({"PK": "IF (WT.GT.1) THEN\n" * 51 + PK}, "line 55, .*beyond 50 levels"),
    "loop": ({"PK": PK + "\nI = 0\nDO WHILE (I.GE.0)\nI = I + 1\nENDDO"}, "line 9, .*fixed count"),
    "lines": ({"PK": PK + "\nX = 1" * 5000}, "up to 5,000 lines"),
    "size": ({"PROBLEM": "x" * 2**18}, "limit"),
    "repeats": ({"THETA": "(1)x999999999"}, "line 10, .*must be from 1"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_cannot_be_translated_is_refused_with_its_line(fault, tmp_path):
    records, message = REFUSED[fault]
    with pytest.raises(sk.SaemkitError, match=message):
        nonmem(tmp_path, **records)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"CMT": lambda x: -1 * (x.index == 3)}, "data.csv, line 5: a negative CMT"),
        ({"CMT": lambda x: 2 * (x["AMT"] > 0)}, "line 2, .*: the model has 1 compartments"),
        ({"TIME": lambda x: x["TIME"].replace(4, 1)}, "line 6, .*the time goes back"),
        ({"WT": "heavy"}, "'heavy' as WT, which is no number"),
        ({"L2": 1}, "Write L2=DROP"),
    ],
)
def test_records_that_cannot_be_translated_are_named(columns, message, tmp_path):
    with pytest.raises(sk.SaemkitError, match=message):
        nonmem(tmp_path, study(**columns))


def test_data_that_were_hardly_meant_so_are_a_warning_or_refused(tmp_path):
    with pytest.warns(sk.FitWarning, match="in another order than"):
        nonmem(tmp_path, study(AGE=30), INPUT="ID TIME AMT DV AGE WT")
    path, data = write_stream(tmp_path), tmp_path / "data.csv"
    data.write_text(data.read_text() + ",,,,\n")
    with pytest.warns(sk.FitWarning, match="no ID on line 30"):
        sk.read_nonmem(path)
    path = write_project(tmp_path, {"V": 20, "Cl": 2}, "EQUATION:\nCc = pkmodel(V, Cl)")
    study()[["ID", "TIME", "AMT", "WT", "DV"]].to_csv(data, index=False)
    with pytest.raises(sk.DataError, match="Give the project's own file"):
        sk.read_monolix(path)


@pytest.mark.parametrize(
    "records",
    [
        {"SUBROUTINES": "ADVAN 1, TRAN2 DOUBLE"},
        {"SUBROUTINES": "ADVAN=ADVAN1 TRANS=2 SS1 TOL 5"},
        {"ESTIMATION": "METHOD=SAEM GRD=TG(1,2):TS(3) DELIM=, FORMAT=,1PE12.5 CTYPE = 3"},
        {"TABLE": 'ID ETAS(1 TO 2) RFORMAT="(F8.0,4(1X,1PE13.6))" FILE=./a/b.tab'},
        {"DATA": "./data.csv,IGNORE I REWIND"},
        {"THETA": "(0,+2,)(0 2.D1 INF)", "OMEGA": "DIAG(2) .1, (.2 VARIANCE)"},
        {"PK": f"include nonmem_reserved_general\n{PK}\nIF(WT.GT.60.)THEN\nX=1\nEND IF"},
    ],
)
def test_other_spellings_give_the_same_model(records, tmp_path):
    assert nonmem(tmp_path, **records).model == nonmem(tmp_path).model


def test_what_no_prediction_needs_may_be_anything(tmp_path):
    plain = nonmem(tmp_path).model
    unused = "\nAUC = FUNCA(V) + UNKNOWN\nIF (ICALL.EQ.4) THEN\nCALL RANDOM(2, R)\nENDIF"
    assert nonmem(tmp_path, study(L2=lambda x: x.index), PK=PK + unused).model == plain


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_stream_from_windows_in_any_case_and_with_short_records(encoding, tmp_path):
    plain = sk.read_nonmem(write_finished_run(tmp_path))
    text = (tmp_path / "run1.mod").read_text().replace("data.csv", r"..\Data\STUDY.csv")
    text = re.sub(r"\$(PROB|INP|SUB|ERR|THE|OME|SIG|EST|TAB)[A-Z]+", r"\t$\1", text)
    (home := tmp_path / "model").mkdir()
    (tmp_path / "data").mkdir()
    (tmp_path / "data.csv").rename(tmp_path / "data" / "study.CSV")
    (tmp_path / "run1.ext").rename(home / "RUN1.EXT")
    (tmp_path / "sdtab1").rename(home / "SDTAB1")
    (home / "Run1.ctl").write_text(f"; in µg\n{text.lower()}\x1a", encoding, newline="\r\n")
    run = sk.read_run(home / "Run1.ctl")
    assert run.model.equations.casefold() == plain.model.equations.casefold()
    assert (run.data, run.proof.equals(plain.proof)) == (plain.data, True)


def test_a_missing_data_file_is_named_and_can_be_given(tmp_path):
    path = write_stream(tmp_path, DATA=r"'C:\My studies\pk 1.csv' IGNORE=@")
    with pytest.raises(sk.DataError, match=r"line 3, .*C:\\My studies\\pk 1.csv is missing.*data="):
        sk.read_nonmem(path)
    given = sk.read_nonmem(path, data=tmp_path / "data.csv")
    (tmp_path / "data.csv").rename(tmp_path / "pk 1.csv")
    found = sk.read_nonmem(path)
    assert (found.data, "were read from" in " ".join(found.notes)) == (given.data, True)


def zipped(folder, names):
    """`names` has each member's file."""
    with zipfile.ZipFile(path := folder / "run.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for member, name in names.items():
            archive.writestr(member, (folder / name).read_bytes())
    return path


def test_an_archive_gives_the_same_run_and_a_choice_among_several(tmp_path):
    plain = sk.read_nonmem(write_finished_run(tmp_path))
    names = {f"study/{x.name}": x.name for x in tmp_path.iterdir()}
    assert sk.read_run(zipped(tmp_path, names)).proof.equals(plain.proof)
    path = zipped(tmp_path, names | {"study/run2.mod": "run1.mod"})
    with pytest.raises(sk.ModelError, match=r"study/run1.mod.*study/run2.mod.*member="):
        sk.read_run(path)
    assert sk.read_run(path, member="run2.mod").estimates is None
    with pytest.raises(sk.ModelError, match=r"has no file run3.mod"):
        sk.read_run(path, member="run3.mod")


@pytest.mark.parametrize("written", ["../data.csv", "data.csv", "{}/data.csv"])
def test_an_archive_reads_and_writes_nothing_outside_itself(written, tmp_path, monkeypatch):
    write_stream(tmp_path, DATA=f"{written.format(tmp_path)} IGNORE=@")
    monkeypatch.chdir(tmp_path)
    (inner := tmp_path / "inner").mkdir()
    names = {"run1.mod": "run1.mod", "../escaped.txt": "data.csv"}
    path, before = zipped(tmp_path, names).rename(inner / "run.zip"), set(tmp_path.rglob("*"))
    with pytest.raises(sk.DataError, match=r"data.csv is missing"):
        sk.read_run(path)
    assert set(tmp_path.rglob("*")) == before


def test_an_archive_that_is_damaged_or_expands_too_far_is_refused(tmp_path):
    (tmp_path / "big").write_bytes(b" " * 2**20)
    with pytest.raises(sk.DataError, match=r"run1.mod in run.zip is over the limit"):
        sk.read_run(path := zipped(tmp_path, {"run1.mod": "big"}))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(sk.DataError, match="damaged archive"):
        sk.read_run(path)


STREAM = {
    "SUBROUTINES": "ADVAN13 TOL=6\n$MODEL COMP=(DEPOT, DEFDOSE) COMP=(CENTRAL, DEFOBS)",
    "ABBR": "REPLACE THETA(KA)=THETA(3)",
    "MIX": "NSPOP = 2\nP(1) = THETA(4)\nP(2) = 1 - THETA(4)",
    "PK": "IF (AMT.GT.0) TD = TIME\nCL = THETA(1) * (WT / 70)**0.75 * EXP(ETA(1)) * MIXNUM\n"
    "IF (WT.GT.60) THEN\nV = EXP(THETA(2) + ETA(2))\nELSE\nV = 20 + TD\nENDIF\nS2 = V\nALAG1 = 0.1",
    "DES": "DADT(1) = -THETA(KA) * A(1)\nDADT(2) = -DADT(1) - CL / V * A(2)",
    "ERROR": "IPRED = F\nY = F + F * EPS(1)\nIF (DV.LT.2) F_FLAG = 1\n"
    "IF (DV.LT.2) Y = PHI((2 - F) / (F * SQRT(SIGMA(1,1))))",
    "THETA": "(0, 2, 9) 3 FIX 1 (0, 0.5, 1)",
    "OMEGA": "BLOCK(2) 0.1 0.01 0.2\n$OMEGA BLOCK(2) SAME",
}
CODE = """
PK:
compartment(cmt=1, amount=A, volume=V, concentration=Cc)
oral(adm=1, cmt=1, ka=1.5, Tlag=0.1)
peripheral(k12=0.1, k21=0.2)
EQUATION:
t0 = 0
if t > 2 && V > 1
  k = Cl / V
else
  k = max(Cl, 1)^2 / V
end
ddt_A = -k * A
OUTPUT:
output = {Cc}
"""
_EXTRA = ["(", ")", "{", "}", "\n", "0", "-1", "1e999", "FIX", "$", "&", '"', "'", "é", "\0", ";"]


def files_of(kind, folder):
    if kind == "NONMEM":
        return [
            write_finished_run(folder, **STREAM),
            *sorted(folder.glob("[ds]*")),
            folder / "run1.ext",
        ]
    return [
        write_project(folder, {"V": 20, "Cl": 2}, CODE),
        folder / "model.txt",
        folder / "data.csv",
    ]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["NONMEM", "Monolix"])
@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(random=st.randoms(use_true_random=True), noise=st.text(max_size=20))
def test_any_text_gives_a_model_or_a_clear_error(kind, random, noise, tmp_path):
    """Words of a good run are changed, since text that is random throughout stops at once."""
    first, *others = files_of(kind, tmp_path)
    file = random.choice([first, first, *others])
    words = re.findall(r"\w+|\s+|.", file.read_text())
    for _ in range(random.randint(1, 3)):
        k, new = random.randrange(len(words)), random.choice([words, words, _EXTRA, [noise], [""]])
        words[k] = random.choice(new) + words[k] * random.randint(0, 1)
    file.write_text("".join(words), "utf-8", "replace")
    with suppress(sk.SaemkitError), warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.FitWarning)
        assert isinstance(sk.read_run(first).model, sk.Model)


@pytest.mark.parametrize("kind", ["NONMEM", "Monolix"])
def test_the_runs_that_are_fuzzed_are_good_ones(kind, tmp_path):
    assert sk.read_run(files_of(kind, tmp_path)[0]).program == kind
