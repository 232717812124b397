"""Every container of the same small table gives the same data, and others are refused by name."""

import gzip
import io
import os
import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import support
from scipy import sparse

import mpibcd
from mpibcd.data.formats import streams
from mpibcd.data.options import ReadOptions
from mpibcd.data.prepare import prepare

X = np.array([[0.5, 1.5], [-1.2, 0], [0.3, -0.7], [1.8, 0.4], [0, 1.1]])
Y = np.array([1, 0, 0, 1, 0])
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": Y})
CSV = FRAME.to_csv(index=False)
ROWS = list(zip(Y.tolist(), *X.T.tolist(), strict=True))
LIBSVM = "".join(f"{y} 1:{a} 2:{b}\n" for y, a, b in ROWS)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def folder(path, members):
    path.mkdir()
    for name, content in {"_SUCCESS": b"", ".part-0.crc": b"\0", **members}.items():
        (path / name).write_bytes(content.encode() if isinstance(content, str) else content)


def matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                file.create_group(name).update(data=value.data, ir=value.indices, jc=value.indptr)
                file[name].attrs["MATLAB_sparse"] = value.shape[0]
            else:
                file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["See the next sheet"])
    sheet = book.create_sheet("trial")
    for row in (["Trial 7"], [], [None, *FRAME], *([None, a, b, y] for y, a, b in ROWS)):
        sheet.append(row)
    book.save(path)


def writing(save):
    def run(path):
        with path.open("wb") as file:
            save(file)

    return run


def text(content):
    return lambda path: path.write_text(content)


def parts(save):
    return {f"part-{at}": save(FRAME[rows]) for at, rows in ((9, slice(2)), (10, slice(2, 5)))}


SOURCES = {
    "parquet": FRAME.to_parquet,
    "parquet with an index": FRAME.set_axis([7, 3, 9, 1, 2]).to_parquet,
    "parquet parts": lambda path: folder(path, parts(pd.DataFrame.to_parquet)),
    "csv parts": lambda path: folder(path, parts(lambda part: part.to_csv(index=False).strip())),
    "gzip parts": lambda p: folder(p, parts(lambda part: gzip.compress(part.to_csv().encode()))),
    "xlsx": workbook,
    "zip": lambda path: zipped(path, {"d/t.csv": CSV, "__MACOSX/._t.csv": "", "README": "read"}),
    "zip of parquet": lambda path: zipped(path, {"t.parquet": FRAME.to_parquet()}),
    "mat 5": writing(lambda file: scipy.io.savemat(file, {"X": X, "y": Y})),
    "mat 5 sparse": writing(lambda f: scipy.io.savemat(f, {"fea": sparse.csc_array(X), "gnd": Y})),
    "mat 5 cells": writing(
        lambda f: scipy.io.savemat(f, {"X": X, "Y": np.array(["no", "yes"], object)[Y]})
    ),
    "mat 5 matrix": writing(lambda file: scipy.io.savemat(file, {"data": np.c_[Y, X]})),
    "mat 7.3": lambda path: matlab_73(path, X=X, y=Y[:, None]),
    "mat 7.3 sparse": lambda path: matlab_73(path, X=sparse.csc_array(X), y=Y[None]),
    "mtx": writing(lambda file: scipy.io.mmwrite(file, sparse.coo_array(np.c_[Y, X]))),
    "mtx array": writing(lambda file: scipy.io.mmwrite(file, np.c_[Y, X])),
    "npz with a row of labels": writing(lambda file: np.savez(file, X=X, y=Y[None])),
    "libsvm with counts": text("5 2 1\n" + LIBSVM),
    "spark": text("".join(f"{y},{a} {b}\n" for y, a, b in ROWS)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_container_gives_the_same_data(name, tmp_path, load):
    SOURCES[name](path := tmp_path / "data")
    matrix, targets, tile = load(path)
    assert np.array_equal(matrix, X) and np.array_equal(targets, 2 * Y - 1)
    assert load(tile.info.path, **vars(tile.info.options))[2].info == tile.info


@pytest.mark.parametrize("name", ["parquet", "xlsx", "zip", "mat 5", "mat 7.3", "mtx"])
def test_a_truncated_container_is_refused(name, tmp_path, refusal):
    SOURCES[name](path := tmp_path / "data")
    path.write_bytes(path.read_bytes()[:-30])
    assert "damaged or truncated" in refusal(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FRAME.to_json(orient="records", lines=True), "JSON"),
        (FRAME.to_json(orient="values").encode("utf-16"), "JSON"),
        ("1 |f 1:0.5 2:1.5\n-1 2.0 'tag |f a\n", "Vowpal Wabbit"),
        ("1 | a:0.5 b:1.5\n-1 | a:2\n", "Vowpal Wabbit"),
        ("% 1 2\n% 3 4\n@RELATION a\n@data\n1,2\n", "ARFF"),
        ("1 0:3:1 1:7:1\n", "libffm"),
        (pickle.dumps([1], 4), "pickle"),
        (b"ARROW1\0\0", "Feather"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\xd0\xcf\x11\xe0\0", "(xls)"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "R data"),
        ("0,1 2 0\n1,0 1 3\n", "--input-format spark or --decimal ,"),
        ("1:2 2:0.5\n0:2 2:-1\n", "label:weight"),
        ("1:2 1:0.5\n", "label:weight"),
        ("-1:2 2:0.5\n", "label:weight"),
        ("6 2\n" + LIBSVM, "5 rows, but its first line announces 6"),
        ("0,1,2,3\n1,3,0,1\n0,0,2,2\n", "--header or --no-header"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_other_formats_are_refused_by_name(content, words, write, refusal):
    assert words in refusal(write(content))


def test_a_table_with_bars_and_blanks_is_a_table(write, load):
    assert load(write("1 | 0.5 | red\n0 | 2 | blue\n"))[0].tolist() == [[0.5, 0, 1], [2, 1, 0]]


def test_ambiguous_forms_are_read_when_named(write, load):
    assert load(write("0,1 2 0\n1,0 1 3\n"), format="spark")[0].tolist() == [[1, 2, 0], [0, 1, 3]]
    matrix, targets, tile = load(write("1:2 1:0.5\n-1:0.25 2:3\n1 2:1\n"), weight_column="label")
    assert (matrix.tolist(), targets.tolist()) == ([[0.5, 0], [0, 3], [0, 1]], [1, -1, 1])
    assert tile.weights.tolist() == [2, 0.25, 1]


def test_weights_under_scikit_learns_name(tmp_path, load):
    np.savez(tmp_path / "data.npz", X=X, y=Y, sample_weight=Y + 1, exposure=Y)
    tile = load(tmp_path / "data.npz")[2]
    assert np.array_equal(tile.weights, Y + 1)
    assert "not used: exposure" in tile.info.notes[-1]


def test_a_header_that_savetxt_wrote(tmp_path, load):
    for delimiter in ", ":
        header = delimiter.join(["a", "b", "churn"])
        np.savetxt(tmp_path / "data", np.c_[X, Y], delimiter=delimiter, header=header)
        assert np.array_equal(load(tmp_path / "data", label_column="churn")[0], X)


def test_folders_and_archives_that_are_not_one_table(tmp_path, refusal):
    folder(tmp_path / "two", {"train.csv": CSV, "test.csv": CSV})
    assert "not numbered parts" in refusal(tmp_path / "two")
    zipped(tmp_path / "two.zip", {"train.csv": CSV, "test.csv": CSV})
    assert "2 files (train.csv, test.csv)" in refusal(tmp_path / "two.zip")
    folder(tmp_path / "moved", {"0.csv": CSV, "1.csv": CSV.replace("a,b", "b,a")})
    assert "another order" in refusal(tmp_path / "moved")
    worded = FRAME.assign(a="x").to_parquet()
    folder(tmp_path / "retyped", {"0.parquet": FRAME.to_parquet(), "1.parquet": worded})
    assert "row 6, column 1 (a): malformed" in refusal(tmp_path / "retyped")
    folder(tmp_path / "bad", {"0.csv": CSV, "1.csv": CSV.replace("1.8", "x")})
    assert refusal(tmp_path / "bad").startswith(f"{tmp_path}/bad/1.csv, line 5, column 1")


def test_the_sheets_of_a_workbook(tmp_path, load, refusal):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="old")
        FRAME.assign(a=[1, 2, "#DIV/0!", 4, 7]).to_excel(book, sheet_name="2024")
    assert "and not '2024'; see --sheet" in load(path)[2].info.warnings[0]
    assert "row 4, column 2 (a): malformed" in refusal(path, sheet="2024")
    assert "have data: old, 2024" in refusal(path, sheet="new")


def test_a_missing_extra_is_named(tmp_path, refusal, monkeypatch):
    FRAME.to_parquet(tmp_path / "data")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install '.[parquet]'" in refusal(tmp_path / "data")


@pytest.mark.parametrize("block", [7, 50, 1 << 21])
def test_quoted_fields_may_span_lines(block, write, load, refusal, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", block)
    notes = ["two\nlines", 'say "1,2,0,x"\n# 3,4,1\n\n', '5" disk', "", "a\r\nb"]
    table = FRAME.assign(note=notes, more=notes[::-1]).rename(columns={"a": "the\nfirst"})
    content = pd.concat([table] * 8).to_csv(index=False).replace('"5"" disk"', '5" disk', 1)
    content = content.replace('5" disk,"5"" disk"', "plain,plain")
    matrix, _, tile = load(write(content), ignore_columns=["note", "more"])
    assert np.array_equal(matrix, np.tile(X, (8, 1)))
    assert tile.info.feature_names == ("the first", "b")
    message = refusal(write(content + "x,1,1,,\n"), ignore_columns=["note", "more"])
    assert f"line {content.count(chr(10)) + 1}, column 1" in message


def test_stray_quotes_swallow_no_rows(write, load):
    content = 'label,a,note\n0,1,"open\n1,2,5" disk\n0,3,3"\n1,5,x\n'
    assert load(write(content), ignore_columns="note")[0].tolist() == [[1], [2], [3], [5]]


LABELS = pd.Series(Y, name="churn")


@pytest.mark.parametrize(
    "content",
    [
        LABELS.to_csv(),
        LABELS.to_csv(index=False),
        LABELS.to_csv(header=False),
        LABELS.rename(None).to_csv(),
        LABELS.map({0: "no", 1: "yes"}).to_csv(index=False),
        LABELS.map({0: "no, never", 1: "yes, twice"}).to_csv(index=False, header=False),
        LABELS.map({0: "type 1", 1: "type 2"}).to_csv(index=False, header=False),
        LABELS.set_axis(list("pqrst")).rename_axis("id").to_csv(sep="\t"),
        LABELS.set_axis(range(1, 6)).to_csv(index_label=False, quoting=2, sep=" "),
        pd.DataFrame({"label": Y, "fold": 3}).to_csv(),
        LABELS.set_axis(["1", "1,5", "2", "2,5", "3"]).to_csv(sep=";"),
    ],
)
def test_label_files_with_a_header_or_an_index(content, write, load):
    data = write(FRAME[["a", "b"]].to_csv(index=False))
    assert np.array_equal(load(data, labels_file=write(content, "y"))[1], 2 * Y - 1)


def test_an_index_of_labels_in_another_order_does_not_pass(write, load, refusal):
    labels = write(LABELS[::-1].to_csv(), "y")
    assert "put both in one order" in refusal(write(FRAME[["a", "b"]].to_csv()), labels_file=labels)
    tile = load(write(FRAME[["a", "b"]].to_csv(index=False)), labels_file=labels)[2]
    assert "out of order" in tile.info.warnings[0]


def test_a_test_file_with_labels_of_its_own(write, tmp_path):
    data = write(FRAME[["a", "b"]].to_csv(index=False))
    options = ReadOptions(labels_file=write(LABELS.to_csv(), "y"))
    held = write((1 - LABELS).to_csv(), "held")
    prepare(data, tmp_path / "data.h5", options, test=data, test_labels_file=held)
    with h5py.File(tmp_path / "data.h5") as file:
        assert np.array_equal(file["test/y"], 1 - 2 * Y) and np.array_equal(file["test/X"], X)


@pytest.mark.parametrize(("ranks", "copies", "warned"), [(1, 2000, 0), (2, 1, 0), (2, 2000, 1)])
def test_much_standard_input_under_a_launcher(ranks, copies, warned, write, load, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", str(ranks))
    monkeypatch.setenv("PMI_RANK", "0")
    descriptor = os.open(write(CSV * copies), os.O_RDONLY)
    with monkeypatch.context() as patch:
        patch.setattr(os, "dup", lambda _: descriptor)
        info = load("-")[2].info
    assert (info.rows, len(info.warnings)) == (5 * copies, warned)


def test_standard_input_under_mpiexec(tmp_path):
    """Not `each_mpi`: the PyPI build of Open MPI 5 never ends piped input, even for `wc`."""
    words = ["-m", "mpibcd", "solve", "-", "-o", tmp_path / "run.h5", "--method", "lockstep"]
    np.savez(content := io.BytesIO(), X=X, y=Y)
    done = subprocess.run(
        [*support.launcher(2), sys.executable, *words],
        input=gzip.compress(content.getvalue()),
        capture_output=True,
        env=support.environment(),
        timeout=180,
    )
    assert done.returncode == 0, done.stderr
    run = mpibcd.load_run(tmp_path / "run.h5")
    np.testing.assert_allclose(run.x, mpibcd.solve(X, Y, method="lockstep").x, atol=1e-4)
    assert run.data["path"] == "-"
