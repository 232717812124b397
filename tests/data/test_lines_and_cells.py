"""No line of a training table vanishes, and no column of numbers becomes levels."""

import shlex

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from mpibcd.cli.main import main
from mpibcd.data.formats import streams
from mpibcd.data.formats.binary import Arrays


def column(cells, **more):
    labels = np.arange(len(cells)) % 2
    return pd.DataFrame({"label": labels, "c": cells}).to_csv(index=False, **more)


@pytest.mark.parametrize("block", [16, 1 << 21])
@pytest.mark.parametrize(
    ("text", "counts"),
    [
        (
            'Trial\n# made\nlabel,a,b\n,kg,m\n0,1,"x\ny"\n\n,,\n#0,5,z\nLabel,A,B\n1,2,z\n1,4,z\n',
            "12 lines: 3 rows, 1 header, 1 repeat of the header, 1 title, 1 line of units, "
            "2 comments, 1 blank, 1 line of empty cells, 1 more of a quoted field",
        ),
        ("2 1\n# a\n0 1:2 # b\n\n1 1:3\n", "5 lines: 2 rows, 1 header, 1 comment, 1 blank"),
    ],
    ids=["table", "libsvm"],
)
def test_every_line_is_counted(text, counts, block, write, load, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", block)
    assert load(write(text))[2].info.summary()[-1] == f"note: {counts}"


@pytest.mark.parametrize("header", ["label,a\n", "# label,a\n", ""])
@pytest.mark.parametrize("classes", [("#art", "news"), ("#art", "#news"), ("# 1", "news")])
def test_a_class_may_start_with_a_hash(classes, header, write, load):
    rows = "".join(f"{classes[at % 2]},{at / 4}\n" for at in range(6))
    matrix, targets, _ = load(write(f"{header}{rows}# end, of data\n"))
    assert (matrix.ravel() * 4).tolist() == list(range(6)) and targets.tolist() == [-1, 1] * 3


def test_a_hash_in_text_is_text(write, load):
    assert load(write(column(["Hall 1 #2", "Hall 1 #3"])))[0].tolist() == [[1, 0], [0, 1]]
    labels = write("#a\n#b\n#b\n", "y")
    assert load(write("1,2\n3,4\n5,7\n"), labels_file=labels)[1].tolist() == [-1, 1, 1]


def test_a_first_row_of_gaps_is_no_row_of_units(write, load):
    text = "ref,a,label\nQ1,,\nQ2,1,0\nQ3,2,1\n"
    notes = load(write(text), missing="drop", ignore_columns="ref")[2].info.notes
    assert "1 of 3 rows were left out for a missing value" in notes


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["₹2,100", "₹1,20,000.5"], [2100, 120_000.5], "₹"),
        (["-$5.25", "($7)", "$-1", "8"], [-5.25, -7, -1, 8], "$"),
        (["1.200,5 €", "3,25 €"], [1200.5, 3.25], "€"),
        (["CHF 1'200.50", "CHF 3"], [1200.5, 3], "CHF"),
        (["10.35%", "9 %", "0"], [10.35, 9, 0], "%"),
        (["12 kg", "7.5kg"], [12, 7.5], "kg"),
    ],
)
def test_amounts_are_numbers(cells, values, unit, write, load):
    matrix, _, tile = load(write(column(cells)))
    assert matrix.ravel().tolist() == values
    assert f"numbers without their units: 'c' ({unit})" in tile.info.notes


@pytest.mark.parametrize(
    ("cells", "flags", "features"),
    [
        (["na"] * 6 + ["1", "2", "6"], "--missing mean --missing-words na", 1),
        (["-", "1.5", "none", "4.5"], "--missing mean --missing-words=-,none", 1),
        (
            ["unknown"] * 400 + [*map(str, range(5, 15))],
            "--missing mean --missing-words unknown",
            1,
        ),
        (["0", "1", "2", "3+"], "--categorical c", 4),
        (["$1", "€1", "$2", "€2"], "--categorical c", 4),
        (["5 kg", "700 g", "2 kg", "5 kg"], "--categorical c", 3),
    ],
)
def test_other_numbers_are_refused_with_flags_that_keep_them(
    cells, flags, features, write, refusal, tmp_path, monkeypatch
):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 256)
    assert refusal(path := write(column(cells))).endswith(f"To run, add: {flags}")
    assert (
        main(
            [
                "prepare",
                str(path),
                "-o",
                str(tmp_path / "o"),
                "--layout",
                "dense",
                *shlex.split(flags),
            ]
        )
        == 0
    )
    with h5py.File(tmp_path / "o") as file:
        assert file["X"].shape == (len(cells), features)
        assert file.attrs["format_version"] == (3 if "words" in flags else 2)


def test_a_number_may_stand_for_a_gap(write, load):
    keywords = {"missing": "mean", "missing_words": "-999"}
    for data in (write(column([1, -999.0, 5])), Arrays(np.c_[[1, -999, 5]], [0, 1, 0])):
        assert load(data, **keywords)[0].ravel().tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["13-01-2021", "23-03-2021"], "dates"),
        (["2021/01/13", "2021/03/23"], "dates"),
        (["13 Jan 2021", "March 3, 2021"], "dates"),
        ([f"{count} weeks" for count in range(8)], "numbers with words"),
    ],
)
def test_levels_that_are_measurements_are_warned_of(cells, words, write, load):
    (warning,) = load(write(column(cells * 2)))[2].info.warnings
    assert f"'c' holds {words}" in warning


@pytest.mark.parametrize("top", ["kind,900,902,904", "kind,650.5,401,503", "0,2019,2020,2021"])
def test_a_header_of_numbers_is_asked_about(top, write, load, refusal):
    numbers = np.random.default_rng(0).random((12, 3)).round(3)
    labels = ["oak", "elm"] * 6 if top[0] == "k" else [0, 1] * 6
    path = write(top + "\n" + pd.DataFrame(numbers, labels).to_csv(header=False))
    assert "--header or --no-header" in refusal(path)
    assert np.array_equal(load(path, header=True, label_column=1)[0], numbers)


def test_a_last_column_that_starts_empty(write, load):
    text = "0\t1\t\n1\t2\t\n" * 60 + "1\t3\t8\n"
    assert load(write(text), missing="mean")[0][-2:].tolist() == [[2, 8], [3, 8]]
    assert load(write("5,0,\n7,1,\n"), label_column="last")[0].tolist() == [[5], [7]]


def test_an_encoding_is_named_or_given(write, load, refusal):
    path = write("label,a\nда,1\nнет,2\n".encode("cp1251"))
    (warning,) = load(path)[2].info.warnings
    assert "Windows-1252" in warning and "--encoding" in warning
    info = load(path, encoding="windows-1251")[2].info
    assert info.labels.names == ("да", "нет") and not info.warnings
    assert "not valid UTF-8" in refusal(path, encoding="utf-8")
    assert "--encoding must be" in refusal(path, encoding="hex")


def test_formulas_without_values_are_named(tmp_path, load, refusal):
    book = openpyxl.Workbook()
    for row in (["label", "a", "twice"], [0, 1, 2], [1, 5, "=2*B3"]):
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert "cell C3: the formula in 'twice' has no stored value" in refusal(path, missing="mean")
    assert load(path, ignore_columns="twice")[0].tolist() == [[1], [5]]


@pytest.mark.parametrize("text", ["label,a\nb,1\n{},2\n", "b 1:1\n{} 1:2\n"])
def test_a_long_label_is_refused_with_the_limit(text, write, refusal):
    assert "has 201 bytes, and the limit is 200" in refusal(write(text.format("w" * 201)))


def test_many_like_columns_get_one_note(write, load):
    names = ",".join(f"e{at}" for at in range(300))
    notes = load(write(f"label,a,{names}\n0,1{',' * 300}\n1,2{',' * 300}\n"))[2].info.notes
    assert len(notes) == 2 and notes[0].startswith("each of 300 columns ('e0', 'e1', ")


SHOPS = pd.DataFrame(
    {"a": [1.5, 2, 3, 5], "town": ["N/S", "N/S", "Ås", "Ås"], "label": [0, 1, 0, 1]}
)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_partitions_are_columns(form, tmp_path, load, refusal):
    root = tmp_path / "shops"
    SHOPS.to_parquet(root, partition_cols=["town", "label"])
    for part in list(root.rglob("*.parquet")) if form == "csv" else ():
        pd.read_parquet(part).assign(b=7)[["a", "b"]].to_csv(part, index=False)
    matrix, targets, tile = load(root, **({"ignore_columns": "b"} if form == "csv" else {}))
    assert tile.info.feature_names == ("a", "town=N/S", "town=Ås")
    rows = sorted(np.c_[matrix, targets].tolist())
    assert rows == [[1.5, 1, 0, -1], [2, 1, 0, 1], [3, 0, 1, -1], [5, 0, 1, 1]]
    (root / "_delta_log").mkdir()
    for folder in (root, next(root.glob("town=*"))):
        assert "is a Delta Lake table" in refusal(folder)


@pytest.mark.parametrize(("top", "words"), [("Label,U,V", None), ("label,u,w", "other names")])
def test_the_header_of_a_later_part_is_no_row(top, words, tmp_path, load, refusal):
    for at, header in enumerate(["label,u,v", top]):
        (tmp_path / f"part{at}").write_text(f"{header}\na,p,s\nb,q,s\n")
    assert words in refusal(tmp_path) if words else load(tmp_path)[1].tolist() == [-1, 1] * 2


def test_lists_give_a_feature_for_each_entry(tmp_path, load, refusal):
    frame = pd.DataFrame({"v": [[1.0, 2], None, [5, 8]], "ill": [0, 1, 1]})
    frame.to_parquet(path := tmp_path / "data")
    for data, keywords in ((path, {"label_column": 2}), (Arrays(frame[["v"]], frame["ill"]), {})):
        matrix, _, tile = load(data, missing="mean", **keywords)
        assert matrix.tolist() == [[1, 2], [3, 5], [5, 8]]
        assert tile.info.feature_names == ("v[0]", "v[1]")
    frame.assign(v=[[1, 2], [3], [4, 5]]).to_parquet(path)
    assert "row 2: the list in 'v' has 1 entries" in refusal(path, label_column="ill")
    frame.assign(v=[{"x": 1}] * 3).to_parquet(path)
    assert "--ignore-columns v" in refusal(path, label_column="ill")
