"""The example's readers of .csv, .tsv and .ts files, on the forms that people save."""

import numpy as np
import pandas as pd
import pytest
from classifier.columns import Hints
from classifier.series_files import read_series_splits

from lagssm_torch.data.dataset import DataError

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
    (table,) = read_series_splits(path, Hints(**hints))
    return table


def contents(table):
    labels = [table.names[label] for label in table.labels]
    return labels, [wave[:, -1].tolist() for wave in table.waves]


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
    assert table.waves[3][:, 0].diff().tolist() == [60, 120]


def test_numbers_as_labels_and_gaps_and_short_rows(tmp_path):
    table = read(tmp_path, "1.0e+01\t1.5\tNaN\t3\n2\t4\t?\tNA\n10\t\t8\n2.0\t7.5\n", "a.TSV")
    labels, values = contents(table)
    assert (table.names, labels) == (("2", "10"), ["10", "2", "10", "2"])
    assert str(values) == "[[1.5, nan, 3.0], [4.0], [nan, 8.0], [7.5]]"
    assert contents(table.evenly())[1] == [[1.5, 2.25, 3], [4], [8, 8], [7.5]]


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
        assert np.array_equal(table.untimed().sequences, np.multiply.outer(VALUES, [1, -1]))


def test_ts_files_with_time_stamps_gaps_and_unequal_lengths(tmp_path):
    header = "% a note\n@timeStamps True\n@classLabel true A b\n@data\n"
    first = "(2007-01-01 00:00:00,1),(2007-01-01 00:01:00,?):(2007-01-01 00:03:00,5):A\n"
    table = read(tmp_path, header + 2 * first + 2 * "(0,1), (2.5,2):(0,3):b\n", "a.ts")
    assert table.names == ("A", "b")
    assert str(table.waves[0].tolist()) == "[[0.0, 1.0, nan], [60.0, nan, nan], [180.0, nan, 5.0]]"
    assert str(table.waves[2].tolist()) == "[[0.0, 1.0, 3.0], [2.5, 2.0, nan]]"


def test_flags_name_what_a_header_does_not(tmp_path):
    text = LONG.set_axis(["patient", "sec", "mV", "diagnosis"], axis=1).to_csv(index=False)
    named = read(tmp_path, text, id="Patient", time="sec", label="diagnosis")
    numbered = read(tmp_path, text.partition("\n")[2], id="1", time="2", label="last")
    assert contents(named) == contents(numbered) == (LABELS, VALUES)
    table = read(tmp_path, 2 * "a;1,250\nb;2,500\n", decimal="comma")
    assert contents(table)[1] == 2 * [[1.25], [2.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.add_prefix("t").assign(label=LABELS, by="me"), r"\['by'\]; they hold no numbers"),
        (FRAME.add_prefix("t").assign(label=LABELS, age=7), r"\['age'\]; they are not numbered"),
    ],
)
def test_columns_that_are_not_steps_are_left_out_aloud(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        assert contents(read(tmp_path, text.to_csv())) == (LABELS, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        (b"PK\x03\x04\0\0\x81\x8d", "is not text"),
        ("label,a,b\n", "has a header and no rows"),
        (HEADED.replace("4.5", "4.5kg"), "line 3, column 2: got '4.5kg', expected a finite number"),
        (WIDE.replace("0.5", "O.5"), "line 1, column 2: got 'O.5'"),
        (WIDE.replace("4.5", "1e999"), "line 2, column 2: got '1e999'"),
        (german(WIDE).replace("9,5", "9.5"), "line 3, column 4: got '9.5'.* decimal comma"),
        ("a;1.250\nb;2.500\n", "line 1: '1.250' may have decimals or thousands"),
        (HEADED.replace("low,4", 'low,"4'), "line 3: .*stray quote"),
        (HEADED + "low,1,2,3,4\n", "line 6 has 5 cells, but the header has 4"),
        (2 * WIDE + "low,1,2", "line 9 has 3 cells, but every other has 4"),
        (HEADED.replace("low,1", ",1"), "line 5 has no label"),
        (HEADED.replace("low,1", "Low,1"), "line 5 has the label 'Low', but a line above 'low'"),
        (HEADED + "Total,13,-1236.125,21\n", "line 6 is a row of totals"),
        (HEADED + "low,,,\n", "line 6 has no samples"),
        ("0.5,1.5,0.25\n1.5,2.5,0.75\n", "line 1: neither .* give --label-column"),
        (2 * "0,5,1\n1,7,2\n", "line 1: both .* give --label-column"),
        (LONG.drop(columns="id").to_csv(), "line 2 seems to be one sample.* --id-column"),
        (LONG.assign(time=0).to_csv(), "line 3: series 's0' has the same time as on line 2"),
        (LONG.assign(label=6 * ["a", "b"]).to_csv(), "line 3: series 's0' has the label 'b'"),
        (LONG.assign(time=4 * ["0", "1", "late"]).to_csv(), "line 4: got the time 'late'"),
        (
            LONG.assign(time=4 * ["01/02/2024", "02/02/2024", "03/02/2024"]).to_csv(),
            "line 3: '02/02/2024' may start with the day or the month",
        ),
    ],
)
def test_a_bad_table_is_named_with_its_line_and_cause(content, message, tmp_path):
    with pytest.raises(DataError, match=rf"a\.csv,? {message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE, "line 1: got 'höhe.*expected a header line"),
        (TS, "has no series"),
        (TS + "1,2:low\n1,2", "line 5 has no colon and label"),
        (TS + "1,2:lo", "line 4 has the label 'lo', expected one of"),
        (TS + "1,x:low", "line 4, column 2: got 'x'"),
        (TS + "1:low\n1:2:low", "line 5 has 2 features, expected 1"),
        ("@equalLength true\n@seriesLength 3\n" + TS + "1,2:low", "line 6 has 2 for @serieslength"),
        ("@timeStamps true\n" + TS + "(0,1),(1:low", r"line 5: got '\(1', expected \(time,value"),
        ("@targetLabel true\n@data\n1,2:0.5", "line 1: its targets are numbers"),
    ],
)
def test_a_bad_ts_file_is_named_with_its_line_and_cause(content, message, tmp_path):
    with pytest.raises(DataError, match=rf"a\.ts,? {message}"):
        read(tmp_path, content, "a.ts")


def test_a_train_file_brings_its_test_file(tmp_path):
    both = LONG.assign(other=1)
    both.to_csv(tmp_path / "a_TRAIN.csv")
    both.iloc[3:6, ::-1].to_csv(tmp_path / "a_TEST.csv")
    training, test = read_series_splits(tmp_path / "a_TRAIN.csv", Hints())
    assert (len(training), test.labels.tolist()) == (4, [1])
    assert test.waves[0].tolist() == training.waves[1].tolist()
    for other, message in (
        (both.assign(label="mid"), "line 2 has the label 'mid', which .*a_TRAIN.csv lacks"),
        (LONG, r"has the features \['value'\], expected \['value', 'other'\]"),
        (both.drop(columns="time"), "has 2 features and no time stamps, but"),
    ):
        other.to_csv(tmp_path / "a_TEST.csv")
        with pytest.raises(DataError, match=rf"a_TEST\.csv,? {message}"):
            read_series_splits(tmp_path / "a_TRAIN.csv", Hints())
