"""Synthetic sets have the properties that make them stand-ins."""

import h5py
import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from support import mpibcd, shared

from mpibcd.data.synth import Synthetic, synthesize, synthetic_arrays
from mpibcd.errors import InputError


def test_plain_rows_have_one_strong_direction_and_a_long_tail():
    rows, labels = synthetic_arrays(12_000, 400, seed=3, dtype="float64")
    np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1)
    spectrum, directions = np.linalg.eigh(rows.T @ rows / len(rows))
    assert spectrum[-1] == pytest.approx(0.38, abs=0.02)
    assert spectrum[-2] < 0.02 and spectrum[0] < spectrum[-2] / 30
    assert np.abs(directions[:, -1]).max() < 0.25
    best = np.mean(np.sign(rows @ Synthetic(400, 3).truth) == labels)
    assert best == pytest.approx(0.9, abs=0.015)
    strong = rows @ directions[:, -40:]
    assert LogisticRegression(C=1e4).fit(strong, labels).score(strong, labels) < best - 0.05


def statistics(rows):
    """The top eigenvalue; and without its factor, five eigenvalues and three noise quantiles."""
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    rest = rows - values[0] * np.outer(left[:, 0], right[0])
    rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    noise = np.mean(rest**2, axis=0)
    rest /= np.sqrt(noise)
    rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    spectrum = np.linalg.eigvalsh(rest @ rest.T)[::-1][[0, 5, 10, 50, 190]]
    quantiles = np.quantile(noise / noise.mean(), [0.01, 0.1, 0.5])
    return np.array([values[0] ** 2 / len(rows), *spectrum, *quantiles])


def test_rows_like_epsilon_have_the_statistics_of_its_real_rows():
    files = (str(shared(f"epsilon_100.{split}")) for split in ("train", "test"))
    real = statistics(np.vstack([load_svmlight_file(file)[0].toarray() for file in files]))
    allowed = np.log([1.1, 1.1, 1.1, 1.05, 1.05, 1.05, 2.5, 1.2, 1.05])

    def misses(like):
        sets = (synthetic_arrays(200, 2000, seed, like=like, dtype=float)[0] for seed in range(5))
        return np.abs(np.log(np.median(list(map(statistics, sets)), axis=0) / real)) > allowed

    assert not misses("epsilon").any() and misses(None).sum() >= 6


def test_rows_like_epsilon_are_written_in_pieces_and_labelled_well(tmp_path, load):
    info = synthesize(tmp_path / "data.h5", 20_000, 300, 2, like="epsilon")
    rows, labels, _ = load(tmp_path / "data.h5")
    assert info.synthetic and len(np.unique(rows[:, :3], axis=0)) == 20_000
    assert np.array_equal(rows, synthetic_arrays(20_000, 300, 2, like="epsilon")[0])
    best = np.mean(np.sign(rows @ Synthetic(300, 2, like="epsilon").truth) == labels)
    assert best == pytest.approx(0.9, abs=0.02) and abs(labels.mean()) < 0.05


def test_plain_rows_are_those_of_earlier_releases():
    rows, labels = synthetic_arrays(6, 3, seed=1, dtype="float64")
    np.testing.assert_allclose(rows[-1], [0.05454208, 0.20951046, -0.97628404], rtol=1e-6)
    assert labels.tolist() == [-1, 1, 1, 1, 1, 1]


def test_sparse_rows_are_like_text():
    rows, labels = synthetic_arrays(6000, 20_000, seed=1, nonzeros=30)
    assert rows.has_canonical_format and set(np.diff(rows.indptr)) == {30}
    uses = np.sort(np.bincount(rows.indices, minlength=20_000))
    assert uses[-200:].sum() > 0.4 * rows.nnz
    assert abs(labels.mean()) < 0.1
    model = LogisticRegression(C=10, fit_intercept=False).fit(rows[:5000], labels[:5000])
    assert model.score(rows[5000:], labels[5000:]) > 0.7


@pytest.mark.parametrize(("features", "nonzeros"), [(1, None), (7, None), (7, 7), (90, 4)])
def test_the_seed_alone_decides_the_file(features, nonzeros, tmp_path, load):
    first, again, other = (
        synthesize(tmp_path / name, 50, features, seed, nonzeros=nonzeros, test_rows=test_rows)
        for name, seed, test_rows in (("a", 5, 0), ("b", 5, 9), ("c", 6, 0))
    )
    assert first.fingerprint == again.fingerprint != other.fingerprint
    rows, labels = synthetic_arrays(50, features, 5, nonzeros=nonzeros)
    held, targets, share = load(tmp_path / "b")
    assert np.array_equal(held, rows.toarray() if nonzeros else rows)
    assert np.array_equal(targets, labels)
    assert share.info == again and again.synthetic and again.has_test


def test_the_command(tmp_path):
    words = ["synth", "-o", tmp_path / "data.h5", "--rows", 30, "--features", 8, "--test-rows", 30]
    mpibcd(*words)
    with h5py.File(tmp_path / "data.h5") as file:
        assert file.attrs["synthetic"] and file["X"].dtype == np.float32
        assert not np.isin(file["test/X"], file["X"]).any()
    assert "--force" in mpibcd(*words, code=2).stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rows": 0}, "--rows"),
        ({"features": 0}, "--features"),
        ({"seed": -1}, "--seed"),
        ({"nonzeros": 9}, "more than the 5 features"),
        ({"like": "mnist"}, "--like must be epsilon"),
        ({"like": "epsilon", "nonzeros": 2}, "takes no --nonzeros"),
        ({"features": 10**13}, "of memory"),
        ({"rows": 10**15}, "free"),
    ],
)
def test_refusals(change, words, tmp_path):
    with pytest.raises(InputError, match=words):
        synthesize(tmp_path / "data.h5", **{"rows": 10, "features": 5, **change})
