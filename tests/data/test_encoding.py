"""Text columns, gaps and row counters, against pandas, from every kind of table."""

import shlex
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mpibcd.cli.main import main
from mpibcd.data import survey
from mpibcd.data.formats import streams
from mpibcd.data.formats.batches import ReadingWarning, read_batches
from mpibcd.data.formats.binary import Arrays
from mpibcd.data.options import ReadOptions
from mpibcd.data.prepare import prepare
from mpibcd.data.store import output
from mpibcd.data.store.tile import describe
from mpibcd.data.tables import census, parquet
from mpibcd.errors import InputError


def people(rows=300, seed=0, gaps=True):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(rows) + 892,
            "age": random.integers(1, 320, rows) / 4,
            "town": random.choice(["New York", "Köln, Nord", 'the "Bay"', "Oslo"], rows),
            "label": random.choice(["ill", "well"], rows),
            "smokes": random.choice(["Yes", "no", "yes"], rows),
            "job": random.choice(list("pqrstuvw"), rows),
            "debt": random.integers(-2, 3, rows),
        }
    )
    table.loc[rows - 1, "job"] = "a late one"
    for name in ("age", "town", "smokes") if gaps else ():
        table[name] = table[name].mask(random.random(rows) < 0.1)
    return table


def by_pandas(table, missing):
    table = table.dropna() if missing == "drop" else table
    table = table.assign(smokes=table["smokes"].str.lower().map({"yes": 1.0, "no": 0.0}))
    parts = [
        pd.get_dummies(table[[name]], prefix_sep="=")
        if name in ("town", "job")
        else table[[name]].fillna(table[name].mean())
        for name in ("age", "town", "smokes", "job", "debt")
    ]
    return pd.concat(parts, axis=1).astype(float), np.where(table["label"] == "well", 1, -1)


def saved(table, form, folder):
    path = folder / "table"
    if form == "frame":
        return Arrays(table.drop(columns="label"), table["label"])
    if form == "nullable frame":
        return saved(table.convert_dtypes().astype({"job": "category"}), "frame", folder)
    if form == "parquet":
        table.to_parquet(path, row_group_size=70)
    elif form == "xlsx":
        table.to_excel(path := folder / "table.xlsx", index=False)
    else:
        marks = {"csv": {}, "R": {"na_rep": "NA", "quoting": 2}, "UCI": {"na_rep": "?"}}
        marks["European"] = {"sep": ";", "decimal": ",", "na_rep": "NaN"}
        table.to_csv(path, index=False, **marks[form])
    return path


def dense(batches):
    return np.vstack([X.toarray() if sparse.issparse(X) else X for X, *_ in batches])


FORMS = ["csv", "R", "UCI", "European", "parquet", "xlsx", "frame", "nullable frame"]


@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("form", FORMS)
def test_a_mixed_table_has_the_features_that_pandas_gives(
    form, missing, tmp_path, load, monkeypatch
):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(parquet, "PIECE_ENTRIES", 400)
    source = saved(people(), form, tmp_path)
    expected, signs = by_pandas(people(), missing)
    made = prepare(source, tmp_path / "data.h5", ReadOptions(missing=missing))
    for data, options in ((source, {"missing": missing}), (made.info.path, {})):
        matrix, targets, tile = load(data, **options)
        np.testing.assert_allclose(matrix, expected, rtol=1e-14)
        assert np.array_equal(targets, signs)
        assert tile.info.feature_names == tuple(expected.columns)
        assert tile.info.sparse and tile.info.labels.counts == (sum(signs < 0), sum(signs > 0))
    assert describe(source, ReadOptions(missing=missing)).nonzeros == np.count_nonzero(expected)
    again = read_batches(source, made.info, ReadOptions(missing=missing))
    with pytest.warns(ReadingWarning, match="missing values"):
        np.testing.assert_allclose(dense(again), expected, rtol=1e-14)
    with h5py.File(made.info.path) as file:
        assert file.attrs["format_version"] == 2


def test_what_was_read_is_told_and_kept(tmp_path, load):
    table = people()
    prepare(saved(table, "csv", tmp_path), tmp_path / "data.h5", ReadOptions(missing="mean"))
    info = load(tmp_path / "data.h5")[2].info
    told, counts = "\n".join(info.summary()), table["label"].value_counts()
    assert f"('label'); ill is negative ({counts['ill']} rows), well is positive (" in told
    for words in ("'id' numbers the rows", "'town' (4), 'job' (9)", "1 and 0: 'smokes'"):
        assert words in told
    assert f"'age' ({table['age'].isna().sum()})" in told and not info.warnings


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_new_rows_get_the_training_levels_and_means(form, tmp_path, load):
    table = people()
    info = load(saved(table, "frame", tmp_path), missing="mean")[2].info
    new = pd.DataFrame(
        {"debt": 1, "job": ["q", "zz"], "smokes": [None, "NO"], "town": None, "age": [None, 7.5]}
    )
    with pytest.warns(ReadingWarning) as notes:
        found = dense(read_batches(saved(new.assign(label="ill"), form, tmp_path), info))
    smokes = (table["smokes"].dropna() != "no").mean()
    assert [{n: v for n, v in zip(info.feature_names, row, strict=True) if v} for row in found] == [
        pytest.approx({"age": table["age"].mean(), "smokes": smokes, "job=q": 1, "debt": 1}),
        {"age": 7.5, "debt": 1},
    ]
    assert "'job' has a level that the training data lacks ('zz')" in str(notes[0].message)


def test_prediction_drops_no_row_unless_asked(write, load):
    info = load(write("a,label\n1,0\n,1\n4,1\n"), missing="drop")[2].info
    new = write("a,b\n5,0\nNA,0\n", "new")
    with pytest.raises(InputError, match="line 3, column 1 .*--missing mean.*--missing drop"):
        dense(read_batches(new, info))
    for rule, rows in (("mean", [[5], [2.5]]), ("drop", [[5]])):
        with pytest.warns(ReadingWarning):
            assert dense(read_batches(new, info, ReadOptions(missing=rule))).tolist() == rows


def test_dropped_rows_take_their_separate_labels_and_weights_along(write, load):
    files = {"labels_file": write("a\nb\nNA\nb\n", "y"), "weights_file": write("1\n2\n3\n4", "w")}
    data = write("u,v\n5,1\n?,2\n7,7\n8,9\n")
    matrix, targets, tile = load(data, missing="drop", **files)
    assert (matrix.tolist(), targets.tolist()) == ([[5, 1], [8, 9]], [-1, 1])
    assert tile.weights.tolist() == [1, 4]


def test_gaps_in_arrays(tmp_path, load, refusal):
    X, y = np.array([[1, 1], [np.nan, 2], [5, 3], [0, 4]]), [0, 1, 1, np.nan]
    np.savez(tmp_path / "data.npz", X=X, y=y)
    np.save(tmp_path / "data.npy", np.c_[y, X])
    for data in (Arrays(X, y), tmp_path / "data.npz", tmp_path / "data.npy"):
        assert "--missing" in refusal(data)
        assert load(data, missing="drop")[0].tolist() == [[1, 1], [5, 3]]
        matrix, _, tile = load(data, missing="mean")
        assert matrix.tolist() == [[1, 1], [3, 2], [5, 3]]
    with pytest.warns(ReadingWarning):
        assert dense(read_batches(Arrays(X[1:2], None), tile.info)).tolist() == [[3, 2]]
    assert np.isnan(X[1, 0])


def test_one_refusal_lists_every_decision_and_its_flags_run(tmp_path, refusal):
    table = people().rename(columns={"id": "PassengerId", "label": "Survived"})
    table["Name"] = [f"Doe, Mr. {at}" for at in range(300)]
    table["Ticket no"] = [f"PC {at}" if at % 4 == 3 else at**2 for at in range(300)]
    table.to_csv(path := tmp_path / "ship.csv", index=False)
    message = refusal(path)
    assert message[message.index("--") :].startswith("--label-column")
    for words in ("line 5, column 9 (Ticket no)", "'age'", "'town'", "'smokes'", "'Name'"):
        assert words in message
    flags = shlex.split(message.rpartition("To run, add: ")[2])
    assert flags == [
        *("--label-column", "Survived", "--missing", "mean", "--ignore-columns", "Name,Ticket no")
    ]
    assert main(["prepare", str(path), "-o", str(tmp_path / "data.h5"), *flags]) == 0


@pytest.mark.parametrize(
    ("cells", "line"),
    [(["1", "2", "two", "3"], 4), (["n.d.", "2", "1", "3"], 2), (["<5", "6", "7+", "8"], 2)],
)
def test_a_stray_word_among_numbers_is_no_level(cells, line, write, load, refusal):
    table = pd.DataFrame({"a": [0.5, 1, 2, 1], "label": [0, 1, 0, 1], "c": cells})
    path = write(table.to_csv(index=False))
    assert f"line {line}, column 3 (c): malformed number" in refusal(path, missing="mean")
    assert f"row {line - 1}, column 1 (c): malformed" in refusal(Arrays(table[["c"]], [0, 1] * 2))
    assert load(path, categorical="c")[0].shape == (4, 5)


def test_a_stray_word_far_down_is_refused_at_its_cell(write, refusal, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 64)
    text = "label,a\n" + "0,1\n1,2\n" * 200 + "1,many\n" * 500
    assert "line 402, column 2 (a): malformed number 'many'" in refusal(write(text))


def test_numbers_as_levels(write, load):
    matrix, _, tile = load(write("label,zip\n0,7.0\n1,12\n1,7\n"), categorical="zip")
    assert (matrix.tolist(), tile.info.feature_names) == (
        [[0, 1], [1, 0], [0, 1]],
        ("zip=12", "zip=7"),
    )
    assert dense(read_batches(Arrays([[12]], None), tile.info)).tolist() == [[1, 0]]


def test_the_limit_on_levels(write, load, refusal, monkeypatch):
    monkeypatch.setattr(census, "MOST_LEVELS", 3)
    path = write("label,a,c\n" + "".join(f"{at % 2},0.5,w{at % 4}\n" for at in range(8)))
    assert "over 3 different values" in (message := refusal(path))
    assert message.endswith("--ignore-columns c")
    assert load(path, categorical="c")[0].shape == (8, 5)


@pytest.mark.parametrize("header", ["class,cap,gill\n", ""])
def test_a_table_of_nothing_but_words(header, write, load):
    rows = "p,x,s\ne,x,k\ne,b,s\n"
    matrix, targets, _ = load(write(header + rows + header + rows))
    assert matrix.tolist() == [[0, 1, 0, 1], [0, 1, 1, 0], [1, 0, 0, 1]] * 2
    assert targets.tolist() == [1, -1, -1] * 2


@pytest.mark.parametrize("first", ["red,NA,", "red,2,", "red,,7", "teal,?,?"])
@pytest.mark.parametrize("header", ["label,colour,a,b\n", ""])
def test_a_first_row_with_gaps_is_no_title(first, header, write, load):
    text = f"{header}no,{first}\nyes,red,1.5,3\nno,dark blue,2,\nyes,red,4,1\n"
    assert load(write(text), missing="mean")[1].tolist() == [-1, 1, -1, 1]


def test_semicolons_between_words_and_one_decimal_comma(write, load):
    text = "a;b;c;label\n1,5;x;p;no\n2,5;x;p;yes\n;x;p;no\n3,5;x;p;no\n"
    assert load(write(text), missing="mean")[0][:, 0].tolist() == [1.5, 2.5, 2.5, 3.5]


def test_a_level_is_one_level_in_any_encoding(write, load):
    cells = "Zürich-Süd".encode(), "Zürich-Süd".encode("cp1252"), b"Z\xfcrich-S\xc3\xbcd"
    info = load(write(b"label,c\n0,%s\n1,%s\n1,%s\n" % cells))[2].info
    assert info.feature_names == ("c=Zürich-Süd",)


NUMBERS = pd.DataFrame({"a": [0.5, 2, -1, 3, 1, 0, 2, 4], "label": [0, 1, 0, 1, 1, 0, 0, 1]})


@pytest.mark.parametrize(
    "text",
    [
        NUMBERS.assign(id=range(501, 509)).to_csv(index=False),
        NUMBERS.assign(n=range(1, 9)).to_csv(index=False),
        NUMBERS.rename_axis("Unnamed: 0").reset_index().to_csv(),
        NUMBERS.set_axis([5, 3, 9, 1, 0, 2, 7, 4]).to_csv(),
    ],
)
def test_a_row_counter_is_no_feature(text, write, load):
    matrix, _, tile = load(write(text))
    assert matrix.tolist() == NUMBERS[["a"]].to_numpy().tolist()
    assert "left out" in tile.info.notes[0]


def test_a_row_counter_is_used_when_asked_for(write, load, refusal):
    path = write(NUMBERS.rename_axis("day").to_csv(header=["a", "price"]))
    assert "numbers the rows" in (message := refusal(path, regression=True))
    assert message.endswith("--label-column price")
    assert load(path, regression=True, label_column="day")[1].tolist() == list(range(8))
    assert load(path, label_column="price", keep_columns="day")[0][:, 0].tolist() == list(range(8))
    assert load(path, label_column="price")[0].shape == (8, 1)


@pytest.mark.parametrize("form", ["csv", "frame"])
@pytest.mark.parametrize(
    ("column", "words"),
    [
        ({"user_id": [77, 3, 15, 9, 40, 8, 21, 5]}, "'user_id' looks like an identifier"),
        ({"who": list("abcdefgh")}, "'who' looks like an identifier"),
        ({"paid": 3 - 2 * NUMBERS["label"]}, "'paid' copies the label"),
        ({"end": NUMBERS["label"].map({0: "dead", 1: "alive"})}, "'end' copies the label"),
        ({"day": ["2024-01-05", "2024-01-06"] * 4}, "'day' holds dates"),
        ({"size": ["big", "Big"] * 4}, "differ only in case"),
    ],
)
def test_doubtful_columns_are_warned_of(form, column, words, tmp_path, load):
    (warning,) = load(saved(NUMBERS.assign(**column), form, tmp_path))[2].info.warnings
    assert words in warning


def test_a_label_that_is_given_apart_is_no_feature(write, load):
    labels = write(NUMBERS["label"].to_csv(index=False, header=False), "y")
    assert load(write(NUMBERS.to_csv(index=False)), labels_file=labels)[0].shape == (8, 1)
    assert load(Arrays(NUMBERS, NUMBERS["label"]))[0].shape == (8, 1)
    churn = NUMBERS.rename(columns={"label": "churn"})
    assert load(Arrays(churn, churn["churn"]))[0].shape == (8, 1)
    finer = write(NUMBERS.assign(label=[0, 1, 2, 3, 1, 0, 2, 1]).to_csv(index=False))
    assert "'label' is named like a label" in load(finer, labels_file=labels)[2].info.warnings[0]


def test_a_label_chosen_by_position_is_warned_of(write, load):
    path = write("smoker,a,outcome\n1,0.5,1\n0,2,1\n0,3,0\n")
    (warning,) = load(path)[2].info.warnings
    assert "'smoker'" in warning and "--label-column" in warning
    assert not load(path, label_column=1)[2].info.warnings


def test_a_frame_of_plain_numbers_is_used_where_it_lies(load):
    frame = pd.DataFrame(np.random.default_rng(0).random((40, 3), np.float32), columns=list("abc"))
    tile = load(Arrays(frame, np.arange(40) % 2))[2]
    assert tile.info.encoding is None and tile.columns.dtype == np.float32


def test_digits_that_float32_would_lose_are_warned_of(write, tmp_path):
    path = write("label,a,time\n0,0.1,1700000001\n1,0.7,1700000950\n")
    (warning,) = prepare(path, tmp_path / "single.h5", dtype="float32").info.warnings
    assert "'time' varies so little" in warning
    assert not prepare(path, tmp_path / "double.h5").info.warnings


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_memory_does_not_grow_with_the_rows(form, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1 << 15)
    monkeypatch.setattr(parquet, "PIECE_ENTRIES", 1 << 12)
    monkeypatch.setattr(survey, "SPOOL_BYTES", 1 << 14)
    monkeypatch.setattr(output, "PANEL_ENTRIES", 1 << 13)
    peaks = []
    for rows in (100, 4000, 16_000):
        getattr(people(rows), f"to_{form}")(source := tmp_path / "table", index=False)
        tracemalloc.start()
        prepare(source, tmp_path / "data.h5", ReadOptions(missing="mean"), force=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
