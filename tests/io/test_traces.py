import numpy as np
import pytest

from kweave.errors import InputError
from kweave.io.tables import csv_file
from kweave.io.traces import read_trace

TIME = np.arange(12) * 0.25
VALUES = np.round(2 + np.sin(TIME), 3)


def table(form, head="", comma=False, end="\n"):
    rows = (form.format(t=t, v=v, n=n, ms=1000 * t) for n, (t, v) in enumerate(np.c_[TIME, VALUES]))
    return head + "".join((row.replace(".", ",") if comma else row) + end for row in rows)


TIMED = {
    "plain": table("{t},{v}"),
    "header": table("{t},{v}", "time,belt\n"),
    "any names": table("{t},{v}", "when,e\n"),
    "semicolons": table("{t};{v}0", "Zeit (s);Gürtel\r\n", comma=True, end="\r\n"),
    "tabs": table("{t}\t{v}", "Time [s]\tResp\n"),
    "spaces": table("  {t}   {v}", "# time belt\n"),
    "quoted": table('"{t}","{v}0"', '"time","belt"\n', comma=True),
    "title": table("{t},{v},", "Belt of subject 3,,\nRate,4,\n,,\ntime,belt,\n") + ",,\n",
    "sep": table("{t};{v}", "sep=;\ntime;belt\n"),
    "milliseconds": table("{ms},{v}", "time_ms,belt\n"),
    "units row": table("{ms},{v}", "time,belt\nms,mm\n"),
    "time last": table("{v},{t}", "belt,time\n"),
    "index": table("{n},{t},{v}", ",time,belt\n"),
    "remarks": table("{t},{v},ok", "time,belt,state\n", end="\r"),
    "across": "\n".join(",".join(map(str, row)) for row in (TIME, VALUES)),
}
UNTIMED = {
    "column": table("{v}"),
    "named": table("{v}", "belt (mm)\n"),
    "decimal commas": table("{v}0", comma=True),
    "named decimal commas": table("{v}0", "belt\n", comma=True),
    "counted": table("{n},{v}", "sample,belt\n"),
    "row": ",".join(map(str, VALUES)),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", TIMED | UNTIMED)
def test_forms_of_one_trace(tmp_path, form, encoding):
    (tmp_path / "a.csv").write_bytes((TIMED | UNTIMED)[form].encode(encoding))
    trace = read_trace(tmp_path / "a.csv", None, "navigator")
    np.testing.assert_allclose(trace.values, VALUES)
    assert np.allclose(trace.time, TIME) if form in TIMED else trace.time is None


def test_whole_numbers_are_not_taken_for_decimals(tmp_path):
    (tmp_path / "a.csv").write_text("0,512\n1,498\n2,470\n3,505\n")
    assert read_trace(tmp_path / "a.csv", None, "gating").values.tolist() == [512, 498, 470, 505]


def test_a_key_names_one_of_several_columns(tmp_path):
    (tmp_path / "a.csv").write_text(table("{t},{ms},{v}", "time,ecg,Belt (mm)\n"))
    assert np.allclose(read_trace(tmp_path / "a.csv", "belt", "gating").values, VALUES)
    with pytest.raises(InputError, match=r"gating\.key=NAME"):
        read_trace(tmp_path / "a.csv", None, "gating")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a table"),
        ("time,belt\n#REF!,1.5\n1,2.5\n2,3.5\n3,1.5\n", "line 2: #REF! under time"),
        ("time,belt\n0,\n1,2.5\n2,3.5\n3,1.5\n", "line 2: belt has no value"),
        ("time,belt\n0,1.5\n1,high\n2,3.5\n3,1.5\n", "line 3: high"),
        (table("{t},{v}", "time (beats),belt\n"), "unknown unit"),
        (table("{t},{v}", "time,belt\n", comma=True), "semicolons"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "a.csv", None, "navigator")


def test_gating_and_the_navigator_read_the_same_table(run, tmp_path):
    time = np.linspace(0, 20, 41)
    values = np.round(np.sin(time), 4)
    rows = "".join(f"{t};{v:.4f}\n" for t, v in zip(time, values, strict=True))
    (tmp_path / "belt.csv").write_text("Zeit;Gurt\n" + rows.replace(".", ","), "utf-16")
    moments = (np.arange(24) + 0.5) / 24 * 20
    np.save(tmp_path / "belt.npy", np.interp(moments, time, values))
    scan = "data=abdomen data.shape=[12,12] data.duration=20 sampling=stars sampling.shots=24"
    common = [*scan.split(), "coils.count=2", "solver.max_iter=2"]
    for group in ("gating=soft", "navigator=recorded binning=breathing binning.frames=1"):
        key = f"{group.partition('=')[0]}.path={tmp_path}"
        images = [run(*common, *group.split(), f"{key}/belt.{e}").image for e in ("csv", "npy")]
        np.testing.assert_allclose(*images, atol=1e-4 * abs(images[1]).max())


def test_a_formula_stays_text_and_a_number_a_number():
    assert csv_file([["=1+1", "@a", -1.5, None]]) == b"'=1+1,'@a,-1.5,\n"
