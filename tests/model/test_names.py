"""Columns and labels of new data are recognised however their names are spelled."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import mpibcd

NAMES = ["âge", "income", "dose", "Straße", "e"]


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.fixture
def trained(sample, tmp_path):
    """A table, the model fitted to it, its margins, and a function that saves another table."""

    def saved(table, name="new.csv", **options):
        table.to_csv(tmp_path / name, index=False, **options)
        return tmp_path / name

    table = pd.DataFrame(sample[0], columns=NAMES)
    table["label"] = np.array(["bénin", "malin"])[sample[1]]
    result = mpibcd.solve(saved(table, "train.csv"), method="lockstep")
    return table, result.model, sample[0] @ result.x, saved


@pytest.mark.parametrize("spell", [str.upper, decomposed, lambda name: decomposed(name).title()])
@pytest.mark.parametrize("labelled", [False, True])
def test_case_and_unicode_form_do_not_matter(trained, spell, labelled):
    table, model, margins, saved = trained
    new = table[NAMES[::-1] + ["label"] * labelled].rename(columns=spell)
    np.testing.assert_allclose(model.margins(new), margins)
    ((found, targets),) = model.stream(saved(new))
    np.testing.assert_allclose(found, margins)
    assert (targets is not None) == labelled


def test_unrelated_names_are_refused_and_the_remedies_work(trained):
    table, model, margins, saved = trained
    new = table[NAMES].add_prefix("new_")
    with pytest.raises(mpibcd.InputError, match=r"no column of .*âge.*remove the header"):
        model.margins(saved(new))
    with pytest.raises(mpibcd.InputError, match=r"no column of .*to_numpy"):
        model.margins(new)
    for data in (saved(new, header=False), new.to_numpy(), pd.DataFrame(new.to_numpy())):
        np.testing.assert_allclose(model.margins(data), margins)


def test_a_name_that_could_be_two_columns_is_refused(trained):
    table, model, _, saved = trained
    new = table.rename(columns={"dose": "DOSE"}).assign(Dose=0.5)
    for data in (new, saved(new)):
        with pytest.raises(mpibcd.InputError, match="repeats the column name 'dose'"):
            model.margins(data)


def test_names_that_differ_only_in_case_stay_apart(sample):
    table = pd.DataFrame(sample[0], columns=list("aAbcd"))
    result = mpibcd.solve(table, sample[1], method="lockstep")
    np.testing.assert_allclose(result.model.margins(table[list("Aabcd")]), sample[0] @ result.x)
    with pytest.raises(mpibcd.InputError, match="no column 'A'"):
        result.model.margins(table.drop(columns="A"))


def test_labels_in_another_unicode_form(trained, sample):
    table, model, _, saved = trained
    ((_, targets),) = model.stream(saved(table.assign(label=table["label"].map(decomposed))))
    assert np.array_equal(targets > 0, sample[1] == 1)


@pytest.mark.parametrize("labelled", [False, True])
def test_further_text_columns_are_left_out(trained, labelled):
    table, model, margins, saved = trained
    new = table.assign(patient="Ann Lee")[["patient", *NAMES] + ["label"] * labelled]
    ((found, targets),) = model.stream(saved(new))
    np.testing.assert_allclose(found, margins)
    assert (targets is not None) == labelled


def test_a_run_file_keeps_the_names_of_a_frame(sample, tmp_path):
    table = pd.DataFrame(sample[0], columns=NAMES)
    result = mpibcd.solve(table, sample[1], method="lockstep", output=tmp_path / "run.h5")
    found = mpibcd.load_model(result.path).margins(table[NAMES[::-1]])
    np.testing.assert_allclose(found, sample[0] @ result.x)


def test_spare_columns_of_the_training_data_may_be_blank_moved_or_absent(trained, sample, tmp_path):
    table, _, margins, saved = trained
    table = table[NAMES].assign(weight=1, ill=table["label"])
    path, run = saved(table, "train.csv"), tmp_path / "run.h5"
    columns = {"label_column": np.int64(-1), "weight_column": "weight"}
    mpibcd.solve(path, method="lockstep", output=run, **columns)
    model = mpibcd.load_model(run)
    for new in (
        table[NAMES[::-1]].assign(ill=None),
        table.assign(weight=None),
        table.assign(id="p")[["id", *NAMES]],
    ):
        np.testing.assert_allclose(model.margins(saved(new)), margins)
    path.with_suffix(".txt").write_text("bénin 2:1\n", "utf-8")
    assert model.margins(path.with_suffix(".txt")) == model.coefficients[1]


def test_a_header_of_numbers_is_known_from_the_training_data(trained):
    table, _, margins, saved = trained
    table = table.set_axis([400.5, 401, 402, 403, 404, "label"], axis=1)
    model = mpibcd.solve(saved(table, "train.csv"), method="lockstep").model
    np.testing.assert_allclose(model.margins(saved(table.iloc[:, 4::-1])), margins)


@pytest.mark.parametrize("header", [False, True])
def test_a_table_of_one_column_is_not_taken_for_labels(trained, header):
    table, wider, _, saved = trained
    result = mpibcd.solve(table[["dose"]], table["label"], method="lockstep")
    path = saved(table[["dose"]], header=header)
    np.testing.assert_allclose(result.model.margins(path), table["dose"] * result.x)
    with pytest.raises(mpibcd.InputError):
        wider.margins(path)


def test_a_decomposed_label_is_no_formula(sample, command):
    y = np.array([decomposed("=é"), "b"])[sample[1]]
    np.save("X.npy", sample[0])
    mpibcd.solve(sample[0], y, method="lockstep", output="run.h5")
    assert set(command("predict", "run.h5", "X.npy").out.split()) == {decomposed("'=é"), "b"}
