"""Oversized input is refused within a cap on memory and time, and saving survives the worst."""

import gzip
import signal
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import saemkit as sk

CAPPED = """
import resource, sys
import numpy as np, pandas as pd, saemkit as sk
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
one = {"a": sk.Normal(1)}
for line in sys.stdin:
    try:
        print(eval(line) and "accepted")
    except sk.SaemkitError as error:
        print(str(error).replace("\\n", " "))
"""
DOSES = "pd.DataFrame({'ID': 1, 'TIME': range(%d), 'AMT': 1, 'ADDL': %d, 'II': 1, 'DV': 1})"
OCCASIONS = "sk.read_data(pd.DataFrame({'ID': 1, 'TIME': 1, 'OCC': range(50_000), 'DV': 1}))"
STATES = "".join(f"ddt[x{k}] = -a * x{k}\n" for k in range(999)) + "y = x0"
DOUBLING = "".join(f"x{k + 1} = x{k} * x{k} + t\n" for k in range(999)) + "x0 = a\ny = x999"
OVERSIZED = {
    "sk.read_data('sparse')": "limit of 200 MB",
    "sk.read_data('/dev/zero')": "limit of 200 MB",
    "sk.load('sparse')": "limit of 1,024 MB",
    "sk.read_model('sparse')": "limit of 1 MB",
    "sk.read_data('bomb.xlsx')": "expands to over",
    "sk.read_data('far.xlsx')": "row 1,048,576 and column 16,384",
    "sk.read_data('long.csv')": "limit of 20,000,000 cells",
    "sk.read_data('long.gz')": "limit of 20,000,000 cells",
    "sk.read_data('bomb.gz')": "expands to over",
    "sk.read_data('long.parquet')": "limit of 20,000,000 cells",
    "sk.load('nearly')": "not a saved fit",
    "sk.load('heavy')": "not enough memory",
    "sk.read_data('wide.csv')": "limit of 20,000,000 cells",
    f"sk.read_data({DOSES % (2, 10**9)})": "from 0 to 1,000,000",
    f"sk.read_data({DOSES % (1000, 10**6)})": "over 20,000,000 doses",
    "sk.Model('y = a #' + 'x' * 10**7, one)": "50,000 characters",
    "sk.Model('y = ' + '(' * 9000 + 'a' + ')' * 9000, one)": "nested",
    "sk.Model('y = ' + '-' * 40_000 + 'a', one)": "nested",
    "sk.Model('y = a' + '+t' * 20_000, one)": "beyond 200 levels",
    "sk.Model('y = a' + '+t' * 190, one)": "accepted",
    f"sk.Model({STATES!r}, one)": "100 states",
    "sk.Model('y = a * 9**9**9**9**9', one)": "accepted",
    f"sk.Model({DOUBLING!r}, one)": "accepted",
    f"sk.fit(sk.Model('y = a', dict(a=sk.Normal(1, iov=True))), {OCCASIONS})": "limit is 500",
}  # fmt: skip
SAVING = """
import os, resource, signal, sys
import saemkit as sk
fit = sk.load("fit.saemkit").with_information("linearisation")
# At this size the system either kills the process in mid-write, or fails the write.
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[1]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
eval(sys.argv[2])
"""


@pytest.mark.long
def test_what_is_beyond_a_limit_is_refused_in_little_memory_and_time(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(2**34)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "ID", 1
    book.save(tmp_path / "far.xlsx")
    with (
        zipfile.ZipFile(
            tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive,
        archive.open("xl/workbook.xml", "w") as part,
    ):
        for _ in range(1025):
            part.write(bytes(2**20))
    (tmp_path / "wide.csv").write_text("ID,TIME,DV" + "," * 10**5 + "\n" + "1,2,3\n" * 10**4)
    (tmp_path / "long.csv").write_text("ID,TIME,DV\n" + "10,20,30\n" * 7 * 10**6)
    (tmp_path / "long.gz").write_bytes(gzip.compress(b"ID TIME DV\n" + b"1  2  3\n" * 7 * 10**6, 1))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**20)) * 3000)
    pd.DataFrame(np.zeros((7 * 10**6, 3), bool), columns=list("abc")).to_parquet(
        tmp_path / "long.parquet"
    )
    with (tmp_path / "nearly").open("wb") as file:
        file.truncate(10**9)
    (tmp_path / "heavy").write_text('{"a": [' + "[]," * 4 * 10**7 + "[]]}")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input="\n".join(OVERSIZED),
        cwd=tmp_path, capture_output=True, text=True, check=True,
    )  # fmt: skip
    for expected, answer in zip(OVERSIZED.values(), done.stdout.splitlines(), strict=True):
        assert expected in answer


@pytest.mark.sweep
@pytest.mark.parametrize(
    "action", ["fit.save('fit.saemkit')", "sk.write_tables(fit.tables(), 'all.xlsx')"]
)
@pytest.mark.parametrize("fate", ["SIG_DFL", "SIG_IGN"], ids=["killed", "disk full"])
def test_a_save_that_is_cut_off_leaves_the_earlier_file_whole(fit, tmp_path, action, fate):
    fit.save(tmp_path / "fit.saemkit")
    sk.write_tables({"mine": pd.DataFrame({"x": [1]})}, tmp_path / "all.xlsx")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = subprocess.run(
        [sys.executable, "-B", "-c", SAVING, fate, action],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert {path: path.read_bytes() for path in before} == before
    if fate == "SIG_DFL":
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert "SaemkitError: Cannot write" in done.stderr
        assert set(tmp_path.iterdir()) == set(before)
