"""Exported models, read by LIBLINEAR's own `predict`."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import support
from sklearn.datasets import dump_svmlight_file

import mpibcd

EXPORT = ("export", "run.h5", "--format", "liblinear", "-o", "model.txt")


@pytest.mark.parametrize(
    ("train", "test", "options"),
    [
        ("heart_scale", "heart_scale", {}),
        ("heart_scale", "heart_scale", {"intercept": True, "positive": -1}),
        ("agaricus.txt.train", "agaricus.txt.test", {"intercept": True, "l2": 100}),
        ("small_train.dat", "small_test.dat", {"intercept": True}),
    ],
)
def test_liblinear_predicts_our_labels_and_probabilities(command, train, test, options):
    if not shutil.which("liblinear-predict"):
        pytest.skip("liblinear-predict is absent: install liblinear-tools")
    test = support.shared(test)
    mpibcd.solve(support.shared(train), output="run.h5", method="lockstep", **options)
    command(*EXPORT)
    words = ["liblinear-predict", "-b", "1", test, "model.txt", "theirs.txt"]
    subprocess.run(words, check=True, capture_output=True, timeout=60)
    theirs = np.loadtxt("theirs.txt", skiprows=1)
    command("predict", "run.h5", test, "-o", "labels.txt")
    command("predict", "run.h5", test, "-o", "chances.txt", "--probabilities")
    assert (np.loadtxt("labels.txt") == theirs[:, 0]).all()
    np.testing.assert_allclose(np.loadtxt("chances.txt"), theirs[:, 1], atol=1e-6)


def test_what_the_format_cannot_express_is_refused(command, sample):
    X, y = sample
    dump_svmlight_file(X, y, "from-zero.txt", zero_based=True)
    command("prepare", "from-zero.txt", "--normalize", "-o", "normalised.h5")
    for data, options, cause in [
        (["normalised.h5"], {}, "--normalize"),
        (["from-zero.txt"], {}, "from 0"),
        ([X, np.array(["no", "yes"])[y]], {}, "'no' and 'yes'"),
        ([X, y + 0.5], {}, "whole number"),
        ([X, np.arange(120) % 3], {"positive": 2}, "'0|1'"),
        ([X, y], {"problem": "least-squares"}, "least-squares"),
    ]:
        mpibcd.solve(*data, output="run.h5", force=True, method="lockstep", **options)
        assert cause in command(*EXPORT, code=2).err
        assert not Path("model.txt").exists()
