import numpy as np
import pytest

from kweave.errors import InputError
from kweave.io.curves import read_curves

CLEAN = "time,aif,Läsion\n0,0,0\n1.5,4.25,-1e-3\n1200,0.5,0.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (tmp_path / "c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_curves(tmp_path / "c.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").replace("\n", "\t\t\r\n"),
        GERMAN,
        CLEAN.replace("\n", ",checked\n") + "# exported today\n",
        "sep=;\n" + GERMAN.replace("1200", "1.200,0"),
        "Patient 3, first visit\n,,\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
        CLEAN.replace("time,aif", " TIME (s) , Aif [mM]").replace("1200", '"1,200"'),
        'time,aif,Läsion\n0,0,0\n"1,5","4,25","−0,001"\n1200,"0,5","0,125"',
        "Läsion,time (min),aif (µM)\n0,0,0\n-1e-3,0.025,4250\n0.125,20,500\n",
    ],
)
def test_a_spreadsheets_file_reads_as_the_clean_one(tmp_path, content):
    curves = read(tmp_path, content)
    assert np.allclose(curves.time, [0, 1.5, 1200])
    assert np.allclose(curves.inputs["aif"], [0, 4.25, 0.5])
    assert {k: v.tolist() for k, v in curves.tissues.items()} == {"Läsion": [0, -1e-3, 0.125]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("t,aif\n0,1\n", "no header with a column named time"),
        ("time,aif,a\n", "no rows"),
        (CLEAN.replace("1.5", "1,5"), "line 3: 4 cells, but the header has 3"),
        (CLEAN + "1300,1", "line 5: 2 cells"),
        (CLEAN.replace("4.25", "high"), "line 3: high under aif is not a number"),
        (CLEAN.replace("1.5", "#DIV/0!"), "line 3: #DIV/0! under time is not a number"),
        (CLEAN.replace("4.25", ""), "line 3: aif has no value"),
        (CLEAN.replace("1200", "1.5"), "line 4: the time 1.5 s follows 1.5 s"),
        (CLEAN.replace("Läsion", "AIF"), "two columns named aif"),
        (CLEAN.replace("Läsion", ""), "column 3 has no name"),
        (CLEAN.replace("time", "time (frames)"), "unknown unit"),
        (GERMAN.replace("4,25", "4.25"), "4.25 under aif has another decimal mark"),
        ("time;aif;a\n0;1,250;0\n", "ambiguous, 1250 or 1.25"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_stated(tmp_path):
    assert read(tmp_path, "time;aif\n0;1,250\n", decimal="comma").inputs["aif"] == [1.25]
