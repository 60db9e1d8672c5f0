"""The readers of tables and .ts files, on the forms that people save."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import ROOT

from lagssm_torch.classify.labels import check_labels
from lagssm_torch.data import cells
from lagssm_torch.data.dataset import DataError
from lagssm_torch.data.files import read_labelled, read_new
from lagssm_torch.data.schema import Hints

ODD = ROOT / "tests/fixtures/odd-files"
VALUES = [[0.5, -1250.25, 3], [4.5, 5, 6], [7, 8.125, 9.5], [1, 1, 2.5]]
LABELS = ["höhe", "low", "höhe", "low"]
WIDE = "höhe,0.5,-1250.25,3\nlow,4.5,5,6\nhöhe,7,8.125,9.5\nlow,1,1,2.5\n"
HEADED = "label,t0,t1,t2\n" + WIDE
FRAME = pd.DataFrame(VALUES)
LONG = pd.DataFrame(
    [(f"s{row}", step, VALUES[row][step], LABELS[row]) for row in range(4) for step in range(3)],
    columns=["id", "time", "value", "label"],
)
TS = "@problemName a\n@classLabel true höhe low\n@data\n"


def read(tmp_path, content, name="a.csv", **hints):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labelled(path, Hints(**hints))


def contents(data):
    labels = [data.classes[each.label] for each in data.series]
    return labels, [each.values[:, -1].tolist() for each in data.series]


def german(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": WIDE,
    "header": HEADED,
    "tabs": HEADED.replace(",", "\t"),
    "spaces": WIDE.replace(",", "   "),
    "padded": HEADED.replace(",", " , "),
    "windows": ("\ufeff" + HEADED.replace("\n", "\r\n")),
    "old mac": HEADED.replace("\n", "\r"),
    "utf-16": HEADED.encode("utf-16"),
    "cp1252": HEADED.encode("cp1252"),
    "decimal commas": german(HEADED),
    "thousands": german(WIDE).replace("1250", "1.250"),
    "quoted thousands": WIDE.replace("-1250.25", '"\u22121,250.25"'),
    "title": "sep=,\nMy sensors,,,\nSaved:,today\n\n# a note, this\n" + HEADED,
    "empty rows and columns": HEADED.replace("\n", ",,\n,,,,,\n"),
    "joined files": HEADED.replace("höhe,7", "label,t0,t1,t2\nhöhe,7"),
    "label last": FRAME.assign(kind=LABELS).to_csv(header=False, index=False),
    "pandas": FRAME.assign(kind=LABELS).to_csv(),
    "names": FRAME.add_prefix("x").assign(ID=list("abcd"), Class=LABELS).to_csv(index=False),
    "steps out of order": FRAME[[2, 0, 1]].add_prefix("t").assign(label=LABELS).to_csv(),
    "decomposed letters": WIDE.replace("ö", "o\u0308", 1),
    "long": LONG.to_csv(index=False),
    "long, by time": LONG.sort_values("time", ascending=False, kind="stable").to_csv(),
    "long, untimed": LONG.drop(columns="time").to_csv(index=False),
    "long, labelled once": LONG.assign(label=LONG.label.where(LONG.time == 0)).to_csv(),
    "long, with units": LONG.rename(columns={"id": "Series ID", "time": "Time (s)"}).to_csv(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_series(form, tmp_path):
    table = read(tmp_path, FORMS[form])
    assert contents(table) == (LABELS, VALUES)
    assert table.feature_count == 1
    (again,) = read_new(tmp_path / "a.csv", Hints(), table.schema, table.classes)
    assert [each.values[:, 0].tolist() for each in again.series] == VALUES


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("inner/a.csv", HEADED)
        archive.writestr("__MACOSX/._a.csv", "x")


ARFF = "% note\n@RELATION a\n" + "".join(f"@attribute t{at} numeric\n" for at in range(3))
ARFF += "@attribute 'class' {höhe,low}\n\n@data\n"
NAMED = FRAME.add_prefix("t").assign(label=LABELS)
KINDS = {
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(HEADED.encode())),
    "a.tsv.bz2": lambda path: NAMED.to_csv(path, sep="\t"),
    "a.CSV.xz": NAMED.to_csv,
    "a.zip": zipped,
    "a.txt": lambda path: path.write_text(WIDE.replace(",", " ")),
    "a.xlsx": NAMED.to_excel,
    "low.xlsx": lambda path: LONG.to_excel(path, index=False, startrow=2, startcol=1),
    "a.parquet": lambda path: pl.DataFrame(LONG.to_dict("list")).write_parquet(path),
    "a.arff": lambda path: path.write_text(ARFF + NAMED.to_csv(header=False, index=False)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_file_gives_them_too(name, tmp_path):
    KINDS[name](tmp_path / name)
    assert contents(read_labelled(tmp_path / name, Hints())) == (LABELS, VALUES)


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("a.txt", "a.arff")])
def test_a_packed_file_that_was_cut_short_is_refused(name, tmp_path):
    KINDS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=f"{name} (is damaged|cannot be read)"):
        read_labelled(path, Hints())


def test_an_unknown_kind_is_told_what_is_accepted(tmp_path):
    with pytest.raises(DataError, match=r"a\.json is not of a known kind.* \.xlsx .* \.flac"):
        read(tmp_path, "{}", "a.json")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(DataError, match="over 4,000,000,000 bytes"):
        read_labelled(tmp_path / "a.csv", Hints())


def test_a_folder_with_a_table_for_each_series(tmp_path):
    for name, rows in LONG.groupby("id"):
        (folder := tmp_path / rows.label.iloc[0]).mkdir(exist_ok=True)
        rows[["value", "time"][:: 1 if name == "s0" else -1]].to_csv(
            folder / f"{name}.csv", index=False
        )
    labels, values = contents(read_labelled(tmp_path, Hints()))
    assert sorted(zip(labels, values, strict=True)) == sorted(zip(LABELS, VALUES, strict=True))


@pytest.mark.parametrize("header", ["", "t0,t1,t2,label\n"])
def test_ragged_rows_with_the_label_last(header, tmp_path):
    data = read(tmp_path, header + "0.5,1.5,2.5,a\n3.5,b\n4.5,5.5,b\n6.5,a\n")
    assert contents(data) == (list("abba"), [[0.5, 1.5, 2.5], [3.5], [4.5, 5.5], [6.5]])


def test_a_long_row_far_down_is_read_whole(tmp_path):
    data = read(
        tmp_path,
        "".join(f"a,{at}.5,2\r\nb,2.5\r\n" for at in range(600)) + "a,1,2,3,4\r\n",
        form="wide",
    )
    assert contents(data)[1][-2:] == [[2.5], [1, 2, 3, 4]]


def test_series_may_take_turns_in_any_order(tmp_path):
    labels, values = contents(
        read(tmp_path, LONG.sample(frac=1, random_state=0).to_csv(index=False))
    )
    assert sorted(zip(values, labels, strict=True)) == sorted(zip(VALUES, LABELS, strict=True))


def odd(name, **hints):
    return read_labelled(ODD / f"{name}.csv", Hints(**hints))


@pytest.mark.parametrize(
    ("name", "hints"),
    [
        *((name, {}) for name in ("compact-dates", "date-and-time", "negative-steps")),
        *((name, {}) for name in ("subject-and-species", "wavelengths")),
        ("subject-and-species", {"ignore_columns": ["subject"]}),
        ("wide-with-id-and-date", {"form": "wide"}),
    ],
)
def test_odd_files_give_the_clean_files_series(name, hints):
    data = odd(name, **hints)
    assert contents(data) == contents(odd("clean"))
    assert data.series[0].times is None or np.ptp(np.diff(data.series[0].times)) == 0


def test_odd_files_of_other_series():
    assert np.array_equal(
        *([each.values for each in odd(name).series] for name in ("interleaved", "two-features"))
    )
    assert odd("numbered-noise").schema.ignored == ["column 1"]
    assert odd("long-without-time", id_column="id").series[0].values.shape == (15, 20)
    assert {"# 1", "007", "=1+1"} < set(odd("odd-labels").classes)
    for name in ("long-without-time", "wide-with-id-and-date"):
        with pytest.raises(DataError, match="two ways.* --form wide.* --form long"):
            odd(name)


def test_prediction_goes_by_name_or_by_exact_width():
    def new(name, data):
        return read_new(ODD / f"{name}.csv", Hints(), data.schema, data.classes)[0].series

    both = odd("two-features")
    assert np.array_equal(new("two-features-swapped", both)[5].values, both.series[5].values)
    for name, cause in (
        ("numbered-rows", "no labels of training in column 1"),
        ("one-recording", "lacks the columns t0"),
    ):
        with pytest.raises(DataError, match=cause):
            new(name, odd("clean"))


def test_one_group_may_be_spelled_in_several_ways(tmp_path):
    data = read(tmp_path, NAMED.assign(subject=["Zoë", "zoe\u0308 ", "Al", "ZOË"]).to_csv())
    assert [each.group for each in data.series] == ["Zoë", "Zoë", "Al", "Zoë"]


def test_times_of_day_may_pass_midnight(tmp_path):
    text = LONG.assign(time=4 * ["23:59:00", "00:00:00", "00:02:00"]).rename(
        columns={"id": "session_id"}
    )
    data = read(tmp_path, text.to_csv())
    assert contents(data) == (LABELS, VALUES)
    assert np.diff(data.series[0].times).tolist() == [60, 120]


def test_ts_files_as_aeon_writes_them(tmp_path):
    assert read(tmp_path, "@classLabel false\n@data\n1,2:\n3,4:\n", "a.ts").feature_count == 1
    text = "@classLabel true sit down up\n@data\n1,2:sit down\n3,4:up\n"
    assert contents(read(tmp_path, text, "a.ts")) == (["sit down", "up"], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01-31 23:59:00", "2024-02-01T00:00:00Z", "2024-02-01T01:02:00+01:00"],
        ["31/01/2024 23:59", "01/02/2024 00:00", "01/02/2024 00:02"],
        ["01/31/2024 23:59", "02/01/2024 00:00", "02/01/2024 00:02"],
        ["9:59:00", "10:00:00", "10:02:00.0"],
    ],
)
def test_dates_become_seconds(stamps, tmp_path):
    table = read(tmp_path, LONG.assign(time=4 * stamps).to_csv())
    assert np.diff(table.series[3].times).tolist() == [60, 120]


def test_numbers_as_labels_and_gaps_and_short_rows(tmp_path):
    table = read(tmp_path, "1.0e+01\t1.5\tNaN\t3\n2\t4\t?\tNA\n10\t\t8\n2.0\t7.5\n", "a.TSV")
    labels, values = contents(table)
    assert (table.classes, labels) == (("2", "10"), ["10", "2", "10", "2"])
    assert str(values) == "[[1.5, nan, 3.0], [4.0], [nan, 8.0], [7.5]]"


def test_row_numbers_without_a_header_are_not_samples(tmp_path):
    text = pd.DataFrame(3 * VALUES).assign(kind=3 * LABELS).to_csv(header=False)
    assert contents(read(tmp_path, text)) == (3 * LABELS, 3 * VALUES)


def test_several_features_in_each_form(tmp_path):
    both = LONG.assign(other=-LONG.value).rename(columns={"value": "a", "other": "b"})
    wide = FRAME.add_prefix("a_").join(-FRAME.add_prefix("b_")).assign(label=LABELS)
    ts = "".join(
        f"{','.join(map(str, row))}:{','.join(str(-x) for x in row)}:{label}\n"
        for row, label in zip(VALUES, LABELS, strict=True)
    )
    tables = [
        read(tmp_path, both.to_csv()),
        read(tmp_path, both.melt(["id", "time", "label"]).to_csv()),
        read(tmp_path, wide.to_csv()),
        read(tmp_path, TS + ts, "a.ts"),
    ]
    for table in tables:
        assert np.array_equal(
            [each.values for each in table.series], np.multiply.outer(VALUES, [1, -1])
        )


def test_ts_files_with_time_stamps_gaps_and_unequal_lengths(tmp_path):
    header = "% a note\n@timeStamps True\n@classLabel true A b\n@data\n"
    first = "(2007-01-01 00:00:00,1),(2007-01-01 00:01:00,?):(2007-01-01 00:03:00,5):A\n"
    table = read(tmp_path, header + 2 * first + first.replace(":A", ":b"), "a.ts")
    assert table.classes == ("A", "b")
    assert str(table.series[0].values.tolist()) == "[[1.0, nan], [nan, nan], [nan, 5.0]]"
    assert np.diff(table.series[0].times).tolist() == [60, 120]
    (series,) = read(tmp_path, header + "(0,1), (2.5,2):(0,3):b\n", "a.ts").series
    assert (
        str([series.times.tolist(), series.values.tolist()])
        == "[[0.0, 2.5], [[1.0, 3.0], [2.0, nan]]]"
    )


def test_flags_name_what_a_header_does_not(tmp_path):
    text = LONG.set_axis(["patient", "sec", "mV", "diagnosis"], axis=1).to_csv(index=False)
    named = read(tmp_path, text, id_column="Patient", time_column="sec", label_column="diagnosis")
    numbered = read(
        tmp_path, text.partition("\n")[2], id_column="1", time_column="2", label_column="last"
    )
    assert contents(named) == contents(numbered) == (LABELS, VALUES)
    table = read(tmp_path, 2 * "a;1,250\nb;2,500\n", decimal="comma")
    assert contents(table)[1] == 2 * [[1.25], [2.5]]


@pytest.mark.parametrize("other", [{"by": "me"}, {"age": 7}])
def test_columns_that_are_not_steps_are_left_out_aloud(other, tmp_path):
    data = read(tmp_path, NAMED.assign(**other).to_csv(index=False))
    assert contents(data) == (LABELS, VALUES)
    assert str(data.schema).endswith(f"ignored: {next(iter(other))}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        (b"PK\x03\x04\0\0\x81\x8d", "is not text"),
        ("label,a,b\n", "has a header and no rows"),
        (HEADED.replace("4.5", "4.5kg"), "line 3, t0: got '4.5kg', expected a finite number"),
        (WIDE.replace("0.5", "O.5"), "line 1, column 2: got 'O.5'"),
        (WIDE.replace("4.5", "1e999"), "line 2, column 2: got '1e999'"),
        (german(WIDE).replace("9,5", "9.5"), "line 3, column 4: got '9.5'.* decimal comma"),
        (2 * "a;1.250\nb;950\n", "has '1.250', which may have decimals or thousands"),
        (HEADED.replace("low,4", 'low,"4'), "cannot be read.*4.5,5,6.*stray quote"),
        (HEADED + "low,1,2,3,4\n", "line 6 has 5 cells, but the header has 4"),
        (2 * WIDE + "low,1,2", "line 9 has 2 steps, but every other has 3"),
        (HEADED.replace("low,1", ",1"), "line 5 has no label"),
        (HEADED.replace("low,1", "Low,1"), "line . has the label '.ow', but others have '.ow'"),
        (HEADED + "Total,13,-1236.125,21\n", "line 6 is a row of totals"),
        (HEADED + "low,,,\n", "line 6 has no samples"),
        (
            "0.5,1.5,0.25\n1.5,2.5,0.75\n",
            "has no column that looks like labels; give --label-column",
        ),
        (2 * "0,5,1\n1,7,2\n", "has several .*--label-column 'column 1' or .*'column 3'"),
        (LONG.drop(columns="id").to_csv(), "line 5 has the same time as line 2.* --id-column"),
        (LONG.assign(time=0).to_csv(), "line 3 has the same time as line 2"),
        (LONG.assign(label=6 * ["a", "b"]).to_csv(), "line 3 has another label"),
        (LONG.assign(time=4 * ["0", "1", "late"]).to_csv(), "line 4: got the time 'late'"),
        (
            LONG.assign(time=4 * ["01/02/2024", "02/02/2024", "03/02/2024"]).to_csv(),
            "has dates such as '01/02/2024', which may start with the day or the month",
        ),
    ],
)
def test_a_bad_table_is_named_with_its_line_and_cause(content, message, tmp_path):
    with pytest.raises(DataError, match=rf"a\.csv,? {message}"):
        check_labels("a.csv", read(tmp_path, content), False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE, "has no series, expected some after a line with @data"),
        (TS, "has no series"),
        (TS + "1,2:low\n1,2", "line 5 has no colon and label"),
        (TS + "1,2:lo", "line 4 has the label 'lo', expected one of"),
        (TS + "1,x:low", "line 4, value: got 'x'"),
        (TS + "1:low\n1:2:low", "line 4 has 1 for @dimensions, expected 2"),
        ("@equalLength true\n@seriesLength 3\n" + TS + "1,2:low", "line 6 has 2 for @serieslength"),
        ("@timeStamps true\n" + TS + "(0,1),(1:low", r"line 5: got the time '\(1'"),
    ],
)
def test_a_bad_ts_file_is_named_with_its_line_and_cause(content, message, tmp_path):
    with pytest.raises(DataError, match=rf"a\.ts,? {message}"):
        read(tmp_path, content, "a.ts")


def test_a_train_file_brings_its_test_file(tmp_path):
    both = LONG.assign(other=1)
    both.to_csv(tmp_path / "a_TRAIN.csv")
    both.iloc[3:6, ::-1].to_csv(tmp_path / "a_TEST.csv")
    *training, test = read_labelled(tmp_path / "a_TRAIN.csv", Hints()).series
    assert (len(training), test.label, test.is_held_out) == (4, 1, True)
    assert test.values.tolist() == training[1].values.tolist()
    for other, message in (
        (both.assign(label="mid"), "line 2 is held out with the label 'mid', which training lacks"),
        (LONG, "and .* differ in the columns other"),
        (both.drop(columns="time"), "and .* differ in the columns time"),
    ):
        other.to_csv(tmp_path / "a_TEST.csv")
        with pytest.raises(DataError, match=rf"a_TEST\.csv,? {message}"):
            check_labels("a", read_labelled(tmp_path / "a_TRAIN.csv", Hints()), False)
