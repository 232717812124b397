"""CSV and TSV files as people and programs save them."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import shared

from mpibcd.data.formats import streams

BODY = "1,0.5,1200,-2\n0,0,4,0.25\n1,3,0,0\n0,0.001,7,8\n"
HEADED = "outcome,a,b,c\n" + BODY
EUROPEAN = HEADED.replace(",", ";").replace(".", ",")
X = [[0.5, 1200, -2], [0, 4, 0.25], [3, 0, 0], [0.001, 7, 8]]
Y = [1, -1, 1, -1]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(Label=["yes", "no", "yes", "no"])

FORMS = {
    "bare": BODY,
    "header": HEADED,
    "tabs": HEADED.replace(",", "\t"),
    "spaces": " " + HEADED.replace(",", "   "),
    "bars": HEADED.replace(",", "|"),
    "space after": HEADED.replace(",", ", "),
    "trailing delimiter": HEADED.replace("\n", ",\n"),
    "quoted": '"' + HEADED.replace(",", '","').replace("\n", '"\n"')[:-1],
    "semicolons": HEADED.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in labels": EUROPEAN.replace("\n1;", "\n1,0;").replace("\n0;", "\n0,0;", 1),
    "quoted decimal commas": BODY.replace(",0.5", ',"0,5"')
    .replace("0.25", '"0,25"')
    .replace("0.001", '"0,001"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": HEADED.replace("1200", '"1,200"'),
    "title": "Trial 7, exported at 12:30\n\n" + HEADED,
    "title without header": "Trial 7\n" + BODY,
    "padded title": "Essai;;;\n;;;\n" + EUROPEAN + ";;;\n",
    "units": HEADED.replace("c\n", "c\n,kg,m,s\n"),
    "sep line": "sep=;\n" + EUROPEAN,
    "comments": "# made by hand\n" + HEADED.replace("-2\n", "-2 # odd\n# 1,2,3,4\n"),
    "concatenated": HEADED.replace("1,3,", "outcome,a,b,c\n1,3,"),
    "excel unicode": HEADED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": BODY.encode("utf-8-sig"),
    "code page": EUROPEAN.replace("a;", "âge;").encode("cp1252"),
    "names like Parquet's mark": HEADED.replace("outcome", "PAR1"),
    "comment after the label": FRAME.assign(Label=Y)
    .to_csv(index=False)
    .replace(",-1", ",-1 # a", 1),
    "hash in the labels": FRAME.assign(Label=["type #2", "type #1"] * 2).to_csv(index=False),
    "numbered names": "label,1,2,3\n" + BODY,
    "y and n": "y,0.5,1200,-2\nn,0,4,0.25\ny,3,0,0\nn,0.001,7,8\n",
    "class called target": "target,0.5,1200,-2\nother,0,4,0.25\ntarget,3,0,0\nother,0.001,7,8\n",
    "wavelengths": "class,400.5,401,401.5\n" + BODY,
    "pandas": FRAME.to_csv(),
    "pandas without index": FRAME.to_csv(index=False),
    "R": FRAME.to_csv(index_label=False, quoting=2),
    "savetxt": "# " + FRAME.to_csv(index=False),
    "words first": BODY.replace("\n1,", "\nspam,")
    .replace("\n0,", "\nham,")
    .replace("1,", "spam,", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_tables_read_like_clean_ones(form, write, load):
    matrix, targets, _ = load(write(FORMS[form]))
    assert matrix.tolist() == X
    assert targets.tolist() == Y


def test_public_table_matches_numpy(load):
    table = np.loadtxt(shared("binary.test"))
    matrix, targets, _ = load(shared("binary.test"))
    assert np.array_equal(matrix, table[:, 1:])
    assert np.array_equal(targets, 2 * table[:, 0] - 1)


@given(
    table=arrays(
        float, st.tuples(st.integers(1, 40), st.integers(2, 6)), elements=st.floats(-1e9, 1e9)
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    header=st.booleans(),
    quoting=st.sampled_from([0, 1]),
)
def test_tables_saved_by_pandas(table, marks, header, quoting, load, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "random.csv"
    frame = pd.DataFrame(table).add_prefix("c")
    frame.to_csv(path, sep=marks[0], decimal=marks[1], header=header, index=False, quoting=quoting)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "BLOCK_BYTES", 64)
        matrix, targets, _ = load(path, regression=True)
    assert np.array_equal(np.column_stack([targets, matrix]), table)


@pytest.mark.parametrize("column", ["ill", "ILL", "3", 3, -2])
def test_columns_by_name_or_number(column, write, load):
    path = write('id,a,ill,w\n"p, 1",True,b,2\np2,False,a,0.5\n')
    matrix, targets, share = load(
        path, label_column=column, weight_column="last", ignore_columns="id"
    )
    assert (matrix.tolist(), targets.tolist()) == ([[1], [0]], [1, -1])
    assert share.weights.tolist() == [2, 0.5]
    assert share.info.feature_names == ("a",)


@pytest.mark.parametrize("column", ["nope", 0, 5])
def test_unknown_columns(column, write, refusal):
    assert "the names outcome, a, b, c" in refusal(write(HEADED), label_column=column)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1,NaN,1,1", "column 2: 'NaN' is not a finite"),
        ("1,1,1e999,1", "column 3: '1e999' is not a finite"),
        ("1,,1,1", "column 2: the value is missing"),
        ("1,1,1,", "column 4: the value is missing"),
        ("1,NA,NA,NA", "column 2: the value is missing"),
        ("1,x,y,z", "column 2: malformed number 'x'"),
        ("1,1,1", "expected 4 fields"),
        ("1,1,1,1,1", "expected 4 fields"),
        (",1,1,1", "the label is missing"),
        ("#N/A,1,1,1", "the label is missing"),
    ],
)
def test_a_bad_row_is_never_taken_for_a_header(line, words, first, write, refusal):
    path = write(f"{line}\n{BODY}" if first else f"{BODY}{line}\n")
    message = refusal(path)
    assert message.startswith(f"{path}, line {1 if first else 5}")
    assert words in message


@pytest.mark.parametrize("rows", ["-,-,1\n1,2,0\n3,4,1\n", "None,None,yes\n1,2,no\n3,4,yes\n"])
def test_a_bad_row_under_the_header_is_not_taken_for_units(rows, write, refusal):
    assert "line 2, column 1 (a): malformed" in refusal(write("a,b,label\n" + rows))


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_hash_in_a_name_starts_no_comment(delimiter, write, load):
    text = "outcome,Room #,# of beds,c\n" + BODY
    share = load(write(text.replace(",", delimiter)))[2]
    assert share.info.feature_names == ("Room #", "# of beds", "c")


@pytest.mark.parametrize("line", [2, 3])
def test_an_identifier_with_a_hash_does_not_hide_its_row(line, write, load, refusal):
    def table(row, others="pq"):
        lines = ["id,label,a", f"{others[0]},1,2", f"{others[1]},0,5"]
        return write("\n".join([*lines[: line - 1], row, *lines[line - 1 :]]))

    for row, rows in (("#7,1,3", 3), ('"#7",1,3', 3), ("# 7,1,3", 3), ("# one, two, three", 2)):
        assert len(load(table(row), ignore_columns="id")[1]) == rows
    message = refusal(table("#7,1,3", "56"), ignore_columns="id")
    assert f"line {line}: '#7,1,3' may be a row" in message
    assert len(load(table("# 7,1,3", "56"), ignore_columns="id")[1]) == 2


@pytest.mark.parametrize("notes", [["", "", "", "seen"], [""] * 4, ["2024-01-01 12:30"] * 4])
def test_a_last_column_of_remarks(notes, write, load):
    text = FRAME.rename(columns={"Label": "ill"}).assign(notes=notes).to_csv(index=False)
    matrix, targets, _ = load(write(text), label_column="ill", ignore_columns="notes")
    assert (matrix.tolist(), targets.tolist()) == (X, Y)


def test_fractions_under_a_title_are_no_row_names(write, load):
    path = write("Trial 7, exported\n0.1,2,3\n0.2,4,5\n0.3,1,1\n")
    assert load(path, regression=True)[1].tolist() == [0.1, 0.2, 0.3]


def test_a_column_named_by_a_year(write, load):
    assert load(write("id,a,2019\n1,2,0\n3,4,1\n"), label_column="2019")[1].tolist() == [-1, 1]


@pytest.mark.parametrize("header", ["0,0,1,2", "0,1,2,0"])
def test_numbered_header_with_an_unnamed_label(header, write, refusal):
    assert "--header or --no-header" in refusal(write(f"{header}\n{BODY}"))


def test_a_bad_label_is_placed_in_its_own_file(write, refusal):
    labels = write(f"# {'long ' * 50}\na\nb\nNA\na\n", "labels")
    assert refusal(write(BODY), labels_file=labels).startswith(f"{labels}, line 4: the label is")


def test_an_empty_cell_between_tabs_is_seen(write, refusal):
    assert "line 2, column 2: the value" in refusal(
        write(BODY.replace(",0,4", ",,4").replace(",", "\t"))
    )


def test_ambiguous_marks_are_not_guessed(write, load, refusal):
    path = write("1;1,234\n0;5,678\n")
    assert "line 1: '1,234' may have a decimal mark" in refusal(path)
    assert load(path, decimal=",")[0].tolist() == [[1.234], [5.678]]
    assert load(path, decimal=".")[0].tolist() == [[1234], [5678]]
    assert "line 2, column 2: '0.5' does not have" in refusal(write("1;0,5\n0;0.5\n"))


def test_a_decimal_comma_after_many_whole_numbers(write, load, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 64)
    assert load(write("1;2\n" * 500 + "0;2,5\n"))[0][-2:].tolist() == [[2], [2.5]]


def test_numbered_header_is_not_guessed(write, load, refusal):
    path = write("0,1,2,3\n" + BODY)
    assert "--header or --no-header" in refusal(path)
    assert load(path, header=True)[0].tolist() == X
    assert load(path, header=False)[0].tolist() == [[1, 2, 3], *X]


def test_the_wrong_label_column_is_pointed_out(write, refusal):
    assert "column 1 ('a'), see --label-column" in refusal(write("a,ill\n1,0\n2,1\n3,0\n"))


def test_weights_and_labels_in_their_own_files(write, load, refusal):
    data, saved = write(BODY), io.BytesIO()
    np.save(saved, [5, 7, 7, 5])
    matrix, targets, share = load(
        data,
        labels_file=write(saved.getvalue(), "y"),
        weights_file=write("weight\n1\n2\n\n0\n.5", "w"),
    )
    assert (matrix[:, 1:].tolist(), targets.tolist()) == (X, [-1, 1, 1, -1])
    assert share.weights.tolist() == [1, 2, 0, 0.5]
    for weights, words in {
        "1\n1\n1\n": "has 3 values, fewer",
        "1\n" * 5: "has 5 values",
        "1\n1\n-1\n1\n": "w, line 3: the weight -1 is negative",
        "1\nnan\n1\n1\n": "w, line 2: the weight 'nan'",
        "0\n" * 4: "positive, finite sum",
        "1\n0\n1\n0\n": "only one class",
    }.items():
        assert words in refusal(data, weights_file=write(weights, "w"))
