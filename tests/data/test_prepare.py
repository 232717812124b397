"""`prepare`, and reading other files in a training set's coordinates."""

import os
import signal
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_files
from sklearn.preprocessing import StandardScaler, normalize
from support import finish, shared, start

from mpibcd.cli.main import main
from mpibcd.data import matrix, survey
from mpibcd.data.formats import streams
from mpibcd.data.formats.batches import read_batches
from mpibcd.data.options import ReadOptions
from mpibcd.data.prepare import prepare
from mpibcd.data.store.tile import Arrays
from mpibcd.errors import InputError

TRAIN = "yes 1:1 2:2 3:3\nno 1:4 3:5\n"


def gathered(path, info, *arguments, **keywords):
    rows, targets, *_ = zip(*read_batches(path, info, *arguments, **keywords), strict=True)
    dense = np.vstack([part.toarray() if sparse.issparse(part) else part for part in rows])
    return dense, None if targets[0] is None else np.concatenate(targets)


def listed(*arguments, **keywords):
    rows, targets = gathered(*arguments, **keywords)
    return rows.tolist(), None if targets is None else targets.tolist()


def test_the_command_writes_plain_contiguous_hdf5(tmp_path, capsys):
    train, test = shared("epsilon_100.train"), shared("epsilon_100.test")
    assert main([*map(str, ["prepare", train, "--test", test, "-o", tmp_path / "data.h5"])]) == 0
    assert "100 rows × 2,000 features, 100 test rows" in capsys.readouterr().out
    expected = load_svmlight_files([train, test])
    with h5py.File(tmp_path / "data.h5") as file:
        assert file["X"].chunks is None
        for name, array in zip(("X", "y", "test/X", "test/y"), expected, strict=True):
            assert np.array_equal(file[name], array.toarray() if array.ndim == 2 else array)
    assert os.listdir(tmp_path) == ["data.h5"]


def test_a_narrower_sparse_test_file(tmp_path):
    train, test = shared("small_train.dat"), shared("small_test.dat")
    info = prepare(train, tmp_path / "data.h5", test=test).info
    *_, expected, labels = load_svmlight_files([train, test])
    for rows, targets in (gathered(info.path, info, split="test"), gathered(test, info)):
        assert np.array_equal(rows, expected.toarray())
        assert np.array_equal(targets, labels)


def test_the_index_base_is_decided_for_both_files(write, tmp_path):
    made = prepare(write(TRAIN), tmp_path / "data.h5", test=write("no 0:7 3:8 5:9\n", "test"))
    assert listed(made.info.path, made.info) == ([[0, 1, 2, 3], [0, 4, 0, 5]], [1, -1])
    assert listed(made.info.path, made.info, split="test") == ([[7, 0, 0, 8]], [-1])
    assert "2 features wider" in made.notes[0]


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_normalisation_matches_scikit_learn_and_is_applied_once(
    layout, tmp_path, load, monkeypatch
):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 500)
    random = np.random.default_rng(1)
    rows = random.integers(-99, 99, (90, 6)) / 4 * (random.random((90, 6)) < 0.6)
    rows[:, 1], rows[:, 2], rows[:, 3] = 0.1, 0, rows[:, 3] + 1e9
    labels = np.arange(90) % 2
    train, test = tmp_path / "train", tmp_path / "test"
    dump_svmlight_file(rows[:60], labels[:60], str(train))
    dump_svmlight_file(rows[60:], labels[60:], str(test))
    scaler = StandardScaler(with_mean=layout == "dense").fit(rows[:60])
    expected = normalize(scaler.transform(rows))
    prepare(train, tmp_path / "data.h5", ReadOptions(layout=layout), test=test, normalize=True)
    held, _, share = load(tmp_path / "data.h5")
    info = share.info
    for found, part in (
        (held, slice(60)),
        (gathered(info.path, info)[0], slice(60)),
        (gathered(train, info)[0], slice(60)),
        (gathered(info.path, info, split="test")[0], slice(60, 90)),
        (gathered(test, info)[0], slice(60, 90)),
    ):
        np.testing.assert_allclose(found, expected[part], atol=1e-7)


def test_normalisation_survives_zero_rows_and_keeps_sparse_data_sparse(write, tmp_path, load):
    prepare(write("1 1:-1 2:5\n0 2:5\n1 1:1 2:5\n"), tmp_path / "dense.h5", normalize=True)
    assert load(tmp_path / "dense.h5")[0].tolist() == [[-1, 0], [0, 0], [1, 0]]
    made = prepare(write("1 1:-3\n0\n1 900:7\n"), tmp_path / "sparse.h5", normalize=True)
    assert made.info.sparse and "not centred" in made.notes[0]
    assert load(tmp_path / "sparse.h5")[0].sum(axis=1).tolist() == [-1, 0, 1]


def test_files_in_other_coordinates_are_refused(write, tmp_path, load):
    plain = load(write(TRAIN))[2].info
    scaled = prepare(write(TRAIN), tmp_path / "a.h5", normalize=True).info
    other = prepare(write(TRAIN + "no 1:9\n"), tmp_path / "b.h5", normalize=True).info
    for path, info, words in (
        (scaled.path, plain, "normalised unlike"),
        (other.path, scaled, "other statistics"),
        (write("no 1:1\nmaybe 1:1\n", "c"), plain, "line 2: unknown label 'maybe'"),
        (write("no 1:1\nno 0:1\n", "d"), plain, "line 2: index 0 occurs"),
        (write("no,1,2,3,4\n", "e"), plain, "has 4 features, but the training data has 3"),
    ):
        with pytest.raises(InputError, match=words):
            gathered(path, info)
    with pytest.raises(InputError, match="no test split"):
        gathered(scaled.path, scaled, split="test")
    with pytest.raises(InputError, match="already normalised"):
        prepare(scaled.path, tmp_path / "f.h5", normalize=True)


def test_files_for_prediction(write, tmp_path, load):
    info = load(write(TRAIN))[2].info
    assert listed(write("no 2:1 9:1\n", "a"), info) == ([[0, 1, 0]], [-1])
    assert listed(write("2:1\n1:1\n", "b"), info) == ([[0, 1, 0], [1, 0, 0]], None)
    assert listed(write("7,8,9\n", "c"), info) == ([[7, 8, 9]], None)
    assert listed(write("yes,7,8,9\n", "d"), info) == ([[7, 8, 9]], [1])
    assert listed(write("no 0:5\n", "e"), info, ReadOptions(index_base=0)) == ([[5, 0, 0]], [-1])
    zero_based = load(write("yes 0:1\nno 2:1\n"))[2].info
    apart = prepare(write("yes 1:6\nno 1:7\n", "f"), tmp_path / "f.h5").info.path
    assert listed(apart, zero_based) == ([[0, 6, 0], [0, 7, 0]], [1, -1])


def test_named_columns_are_matched_by_name(write, load):
    info = load(write("id,a,b,label\np,1,2,0\nq,3,4,1\n"), ignore_columns="id")[2].info
    assert listed(write("label,b,a\n1,6,5\n", "moved"), info) == ([[5, 6]], [1])
    assert listed(write("id,b,a\nr,6,5\n", "unlabelled"), info) == ([[5, 6]], None)
    for content, words in (("a,c,label\n5,6,1\n", "no column 'b'"), ("9,1,0,1\n", "no header")):
        with pytest.raises(InputError, match=words):
            gathered(write(content, "other"), info)


def test_labels_keep_their_meaning_in_a_prepared_file(write, tmp_path, load, refusal):
    prepare(write("3 1:1\n5 1:2\n"), two := tmp_path / "two.h5", ReadOptions(positive=3))
    assert load(two)[1].tolist() == [1, -1]
    assert load(two, positive=5)[1].tolist() == [-1, 1]
    assert load(two, regression=True)[1].tolist() == [3, 5]
    source = write("1 1:1\n2 1:2\n3 1:3\n")
    prepare(source, three := tmp_path / "three.h5", ReadOptions(positive=[1, 3]))
    assert load(three)[1].tolist() == [1, -1, 1]
    assert "merged" in refusal(three, positive=1)
    assert "merged" in refusal(three, regression=True)
    with pytest.raises(InputError, match="merged"):
        gathered(three, load(source, positive=1)[2].info)
    prepare(source, numbers := tmp_path / "numbers.h5", ReadOptions(regression=True))
    assert load(numbers, regression=True)[1].tolist() == [1, 2, 3]


def test_nothing_is_overwritten_or_left_behind(write, tmp_path, load):
    source, path = write(TRAIN), write("precious", "data.h5")
    for arguments, keywords, words in (
        ((source, path), {}, "--force"),
        ((source, source), {"force": True}, "also an input"),
        ((source, tmp_path / "absent" / "data.h5"), {}, "does not exist"),
        ((source, path), {"force": True, "test": write("maybe 1:1\n", "test")}, "unknown label"),
        ((source, path), {"force": True, "test": write("1:1\n", "bare")}, "no labels"),
    ):
        with pytest.raises(InputError, match=words):
            prepare(*arguments, **keywords)
    assert (path.read_text(), source.read_text()) == ("precious", TRAIN)
    assert sorted(os.listdir(tmp_path)) == ["bare", "data", "data.h5", "test"]
    prepare(source, path, force=True)
    assert load(path)[0].shape == (2, 3)


def test_a_newer_format_is_refused(write, tmp_path, refusal):
    prepare(write(TRAIN), path := tmp_path / "data.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    assert "version 99, newer" in refusal(path)


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_file_does_not_pass_for_finished(sent, tmp_path, refusal):
    program = (
        "import signal, sys; from mpibcd.cli.main import main; "
        "from mpibcd.data.store.output import SplitWriter; "
        f"SplitWriter.finish = lambda self: signal.raise_signal({int(sent)}); sys.exit(main())"
    )
    size = ["--rows", 3000, "--features", 100]
    process = start("-c", program, "synth", "-o", tmp_path / "data.h5", *size)
    finish(process, code=-sent if sent == signal.SIGKILL else 128 + sent)
    left = list(tmp_path.iterdir())
    assert [path.suffix for path in left] == ([".partial"] if sent == signal.SIGKILL else [])
    for path in left:
        assert "unfinished" in (message := refusal(path)) or "damaged" in message


def test_a_full_disk_is_one_message_and_no_file(tmp_path):
    program = (
        "import resource, sys; from mpibcd.cli.main import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)); sys.exit(main())"
    )
    words = ["synth", "-o", tmp_path / "data.h5", "--rows", 5000, "--features", 300]
    done = finish(start("-c", program, *words), code=1)
    assert done.stderr.count("\n") == 1 and "cannot write" in done.stderr
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("form", ["libsvm", "npz"])
def test_memory_does_not_grow_with_the_file(form, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1 << 16)
    monkeypatch.setattr(survey, "SPOOL_BYTES", 1 << 16)
    monkeypatch.setattr(matrix, "PIECE_ENTRIES", 1 << 14)
    entries = " ".join(f"{at}:1" for at in range(1, 501))
    if form == "libsvm":
        (tmp_path / "data.npz").write_text(f"0 {entries}\n1 {entries}\n" * 3000)
    else:
        np.savez(tmp_path / "data.npz", X=np.ones((6000, 500)), y=np.arange(6000) % 2)
    prepare(Arrays(np.eye(2), [0, 1]), tmp_path / "warm.h5")
    prepare(tmp_path / "data.npz", tmp_path / "data.h5")
    tracemalloc.start()
    prepare(tmp_path / "data.npz", tmp_path / "data.h5", normalize=True, force=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "data.h5").stat().st_size / 2
