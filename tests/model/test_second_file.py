"""`predict` reads a file as its model's was read, and writes a line for each of its rows."""

import csv
import io
import json
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import mpibcd

EXACT = {"problem": "least-squares", "method": "lockstep", "l2": 1e-12, "tol": 1e-12}
A, B = np.array([1, 4, 2, 8, 5, 7, 3, 6]), np.array([3, 1, 4, 1, 5, 9, 2, 7])
TABLE = pd.DataFrame({"a": A, "b": B, "y": 2 * A + 10 * B})


@pytest.fixture
def predict(command):
    """`predict(training, new, *flags, **keywords)`: the lines, and what is told beside them."""

    def saved(name, table):
        if isinstance(table, pd.DataFrame):
            table.to_parquet(name)
        else:
            Path(name).write_bytes(table.encode() if isinstance(table, str) else table)

    def run(training, new, *flags, code=0, **keywords):
        if training is not None:
            saved("train", training)
            mpibcd.solve("train", output="run.h5", force=True, **EXACT | keywords)
        saved("new", new)
        done = command("predict", "run.h5", "new", *flags, code=code)
        rows = list(csv.reader(io.StringIO(done.out)))
        return (rows if "--id-columns" in flags else [float(row[0]) for row in rows]), done.err

    return run


@pytest.mark.parametrize(
    ("new", "expected", "counts"),
    [
        ("ref,a,b\nQ1,,\nQ2,1,0\n", [49, 2], "3 lines: 2 rows, 1 header"),
        ("a,b\n,\n1,0\n,\n", [49, 2, 49], "4 lines: 3 rows, 1 header"),
        ("a\tb\n\t\n1\t0\n", [49, 2], "3 lines: 2 rows, 1 header"),
        (",\n1,0\n", [49, 2], "2 lines: 2 rows"),
        ("ref,a,b\n6,1,0\n#7,2,0\n# 8,3,0\n", [2, 4, 6], "4 lines: 3 rows, 1 header"),
        ("a,b\n1,0\n\n#2,0\nA,B\n3,0\n", [2, 6], "1 repeat of the header, 1 comment, 1 blank"),
    ],
)
def test_each_row_gets_a_line(new, expected, counts, predict):
    found, told = predict(TABLE.to_csv(index=False), new, missing="mean")
    assert found == pytest.approx(expected) and counts in told


def test_a_row_of_gaps_is_left_out_only_when_asked(predict):
    new = "ref,a,b\nQ1,,\nQ2,1,0\n,,\n"
    assert "line 2, column 2 (a)" in predict(TABLE, new, code=2, missing="drop")[1]
    rows, told = predict(None, new, "--missing", "drop", "--id-columns", "ref")
    assert [row[0] for row in rows] == ["Q2"] and "2 rows with missing values" in told


def test_a_test_split_loses_rows_only_when_asked(command):
    X = np.c_[A, B].astype(float)
    np.savez("data.npz", X=X, y=A, X_test=np.where(X == 8, np.nan, X), y_test=A)
    mpibcd.solve("data.npz", output="run.h5", missing="drop", **EXACT)
    words = "predict", "run.h5", "data.npz", "--split", "test"
    assert "row 4" in command(*words, code=2).err
    assert len(command(*words, "--missing", "drop").out.split()) == 7


@pytest.mark.parametrize("new", ["a\n\n1\n\n3\n\n", "\n1\n\n3\n"])
def test_a_blank_line_is_a_gap_in_a_table_of_one_column(new, predict):
    found, _ = predict(TABLE[["a"]].assign(y=2 * A), new, missing="mean")
    assert found == pytest.approx([9, 2, 9, 6])


def test_delimiters_at_the_end_of_lines_without_a_header(predict):
    training = TABLE[["y", "a", "b"]].to_csv(index=False, header=False)
    assert predict(training.replace("\n", ",\n"), "1,1,\n")[0] == pytest.approx([12])
    assert "two ways" in predict(training, "1,1,\n", code=2, missing="mean")[1]
    assert predict(None, "1,1,\n", "--ignore-columns", "3")[0] == pytest.approx([12])
    assert predict(None, "1,1,\n", "--label-column", "1")[0] == pytest.approx([42])


def test_a_first_row_of_words_is_a_row(predict):
    training = "1,red,big\n2,blue,big\n1,red,small\n2,blue,small\n" * 2
    assert predict(training, "red,small\nblue,big\n", header=False)[0] == pytest.approx([1, 2])
    assert "--header or --no-header" in predict(None, "colour,size\nred,big\n", code=2)[1]


def test_a_first_line_with_a_hash_is_a_row_if_it_has_the_fields(predict):
    training = "y,c,d\n1,# one,p\n2,two,q\n1,# one,q\n2,two,p\n"
    assert predict(training, "# one,p\ntwo,q\n")[0] == pytest.approx([1, 2])
    assert len(predict(None, "# no row\ntwo,\n", "--missing", "mean")[0]) == 1


def test_the_decimal_mark_is_that_of_training(predict):
    training = TABLE.astype(float).to_csv(index=False, sep="\t", decimal=",")
    assert predict(training, "a\tb\n12.500\t1\n")[0] == pytest.approx([25_010])
    assert predict(None, "a\tb\n12,500\t1\n")[0] == pytest.approx([35])
    told = predict(None, "a\tb\n1\t0.5\n", code=2)[1]
    assert "column 2 (b): '0.5' does not have the decimal mark ','" in told
    assert predict(None, "a\tb\n1\t0.5\n", "--decimal", ".")[0] == pytest.approx([7])
    assert "give the decimal mark" in predict(None, "a,b\n12.500,1\n", code=2)[1]
    pd.DataFrame({"a": [1.125], "b": ["0,5"]}).to_excel(book := io.BytesIO(), index=False)
    assert predict(None, book.getvalue())[0] == pytest.approx([7.25])


def test_a_prepared_file_keeps_how_its_source_was_read(command):
    TABLE.astype(float).to_csv("train", index=False, sep="\t", decimal=",")
    Path("new").write_text("a\tb\ty\n12.500\t1\t0\n")
    command("prepare", "train", "--test", "new", "--regression", "-o", "data.h5")
    with h5py.File("data.h5") as file:
        assert file["test/X"][:].tolist() == [[12_500, 1]]
    model = mpibcd.solve("data.h5", **EXACT).model
    assert model.predict("new") == pytest.approx([25_010])


def test_durations_are_converted_to_the_unit_of_training(predict, command):
    def timed(unit):
        return TABLE.assign(a=A.astype("m8[s]").astype(f"m8[{unit}]"))

    for unit in ("s", "us", "ns"):
        assert predict(timed("ms"), timed(unit))[0] == pytest.approx(TABLE["y"])
    assert mpibcd.load_model("run.h5").predict(timed("us")) == pytest.approx(TABLE["y"])
    command("prepare", "new", "--regression", "-o", "new.h5")
    assert "'a' in nanoseconds" in command("predict", "run.h5", "new.h5", code=2).err
    assert "'a' holds numbers without a unit" in predict(None, TABLE, code=2)[1]
    assert "(a): '1' has no unit" in predict(None, TABLE.to_csv(), code=2)[1]
    assert "'a' holds numbers in seconds" in predict(TABLE, timed("s"), code=2)[1]


def test_labels_that_are_durations_are_scored_in_the_unit_of_training(predict, command):
    def timed(unit):
        return TABLE.assign(y=TABLE["y"].to_numpy().astype("m8[s]").astype(f"m8[{unit}]"))

    predictions, told = predict(timed("ms"), timed("us"))
    assert predictions == pytest.approx(1000 * TABLE["y"])
    assert float(re.search(r"rmse\s+([-+.\de]+)", told, re.IGNORECASE)[1]) < 1e-3
    command("prepare", "new", "--regression", "-o", "new.h5")
    assert "in microseconds" in command("predict", "run.h5", "new.h5", code=2).err


def test_amounts_and_units_must_be_those_of_training(predict):
    training = TABLE.assign(a=[f"${a}" for a in A], b=[f"{b} %" for b in B]).to_csv(index=False)
    assert predict(training, "a,b\n($2),1%\n3,0\n")[0] == pytest.approx([6, 6])
    assert "(a): '€2' has the unit €" in predict(None, "a,b\n€2,1%\n", code=2)[1]
    assert "(b): '0.5' has no unit" in predict(None, "a,b\n$2,0.5\n", code=2)[1]
    training = TABLE.to_csv(index=False).replace("y\n", "y\nkg,m,s\n")
    assert predict(training, "b,a\nm,kg\n1,1\n")[0] == pytest.approx([12])
    assert "'g' under 'a'" in predict(None, "b,a\nm,g\n1,1\n", code=2)[1]


def test_words_for_gaps_and_the_encoding_are_those_of_training(predict):
    training = "y,a,город\n1,0,да\n2,0,нет\n1,нд,да\n2,0,нет\n".encode("cp1251")
    keywords = {"missing": "mean", "missing_words": "нд", "encoding": "cp1251"}
    for encoding in ("cp1251", "utf-8", "utf-16"):
        new = "город,a\nнет,нд\nда,0\n".encode(encoding)
        assert predict(training, new, **keywords)[0] == pytest.approx([2, 1])


def test_lists_must_have_the_length_of_training(predict):
    def listed(*columns):
        return pd.DataFrame({"v": np.column_stack(columns).tolist(), "y": TABLE["y"]})

    assert predict(listed(A, B), listed(B, A))[0] == pytest.approx(2 * B + 10 * A)
    assert mpibcd.load_model("run.h5").predict(listed(A, B)) == pytest.approx(TABLE["y"])
    assert "'v' have 3 entries" in predict(None, listed(A, B, A), code=2)[1]
    assert "no column 'v[1]'" in predict(None, listed(A), code=2)[1]


def test_a_time_is_one_level_at_any_precision(predict):
    days = pd.to_datetime(["2024-01-05", "2024-01-06"] * 2)
    training = pd.DataFrame({"day": days.as_unit("ms"), "y": [1, 2] * 2})
    for new in (training.assign(day=days.as_unit("ns")), training.to_csv(index=False)):
        assert predict(training, new, keep_columns="day")[0] == pytest.approx([1, 2] * 2)


@pytest.mark.parametrize("typed", [False, True])
def test_identifiers_are_carried_through_as_text(typed, predict):
    new = pd.DataFrame({"ref": ["007", "=A1", 'x, "y"', ""], "a": [1, 2, 3, 4], "b": 0})
    rows, _ = predict(TABLE, new if typed else new.to_csv(index=False), "--id-columns", "ref,a")
    assert [row[:2] for row in rows] == [["007", "1"], ["'=A1", "2"], ['x, "y"', "3"], ["", "4"]]
    assert [float(row[2]) for row in rows] == pytest.approx([2, 4, 6, 8])


def test_identifiers_without_a_header_or_a_table(predict):
    ((ref, value),), _ = predict(TABLE, "K9,1,1\n", "--id-columns", "1")
    assert (ref, float(value)) == ("K9", pytest.approx(12))
    assert (
        "'nope' is not one column" in predict(None, "a,b\n1,1\n", "--id-columns", "nope", code=2)[1]
    )
    assert "is for tables" in predict(None, "1 1:2\n", "--id-columns", "1", code=2)[1]


def test_a_model_that_kept_no_form_predicts_as_it_did(predict):
    training = "y,a,line\n1,₹1,Hall 1\n2,₹1,Hall 2\n1,₹2,Hall 1\n2,₹2,Hall 2\n"
    predict(training, training, categorical="a")
    with h5py.File("run.h5", "r+") as file:
        held = json.loads(file["data/encoding"][()])
        del file["data/encoding"], held["units"], held["form"]
        file["data/encoding"] = json.dumps(held)
        file["data"].attrs["options"] = '{"format": "csv", "regression": true}'
    assert predict(None, "a;line\n₹2;Hall 2 #7\n")[0] == pytest.approx([2])
    assert mpibcd.verify("run.h5")
