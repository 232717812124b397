"""Which labels are one class, and what becomes of more than two."""

import h5py
import numpy as np
import pytest

from mpibcd.data.formats.batches import read_batches
from mpibcd.data.formats.binary import Arrays
from mpibcd.data.options import ReadOptions
from mpibcd.data.prepare import prepare

PETS = "a,label\n4,dog\n2,cat\n7,eel\n3,dog\n9,Dog\n"


def test_many_classes_are_numbered_in_order_and_survive_preparing(write, tmp_path, load):
    made = prepare(write(PETS), path := tmp_path / "data.h5", ReadOptions(multiclass=True))
    for data in (write(PETS), path):
        _, targets, tile = load(data, multiclass=True)
        assert targets.tolist() == [1, 0, 2, 1, 1]
        assert (tile.info.labels.names, tile.info.labels.counts) == (
            ("cat", "dog", "eel"),
            (1, 3, 1),
        )
    assert load(path, positive="eel")[1].tolist() == [-1, -1, 1, -1, -1]
    ((_, targets, *_),) = read_batches(write("a,label\n1,eel\n1,CAT\n", "new"), made.info)
    assert targets.tolist() == [2, 0]
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2


def test_two_classes_keep_the_first_format_and_suit_any_problem(write, tmp_path, load):
    prepare(write("a,label\n4,no\n2,yes\n"), path := tmp_path / "data.h5")
    assert load(path, multiclass=True)[1].tolist() == [0, 1]
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1


@pytest.mark.parametrize(
    ("labels", "positive", "targets"),
    [
        ("yes Yes no NO", None, [1, 1, -1, -1]),
        ("yes Yes no maybe", "YES", [1, 1, -1, -1]),
        ("y Y n N", None, [1, 1, -1, -1]),
        ("a A a A", None, [1, -1, 1, -1]),
        ("a A b c", "a", [1, -1, -1, -1]),
    ],
)
def test_case_counts_only_where_it_must(labels, positive, targets, load):
    assert load(Arrays(np.eye(4), labels.split()), positive=positive)[1].tolist() == targets


def test_whole_numbers_beyond_float64_stay_apart(write, load):
    for data in (Arrays(np.eye(2), [2**60 + 1, 2**60]), write(f"{2**60 + 1} 1:1\n{2**60} 1:2\n")):
        _, targets, tile = load(data)
        assert targets.tolist() == [1, -1]
        assert tile.info.labels.names == (str(2**60), str(2**60 + 1))


@pytest.mark.parametrize(
    ("header", "labels", "first"),
    [
        ("age,b", np.arange(200) * 7 % 90, "--label-column"),
        ("label,b", np.arange(200) / 8, "--problem least-squares"),
        ("label,b", np.arange(200) % 3, "--problem multinomial"),
    ],
)
def test_the_likeliest_remedy_comes_first(header, labels, first, write, refusal):
    message = refusal(write(header + "".join(f"\n{label},0.5" for label in labels)))
    assert message[message.index("--") :].startswith(first)
