"""A phase of a scale and factors is the same change of variables as its matrix."""

import h5py
import numpy as np
import pytest
from analysis.runs import classes, simulate, write_data
from scipy.special import softmax

import mpibcd

X, _ = classes()
LABELS = np.argmax(X[:, :3] + np.random.default_rng(1).gumbel(size=(120, 3)), axis=1)
SCALE, SHRINKS = np.linspace(0.5, 1.5, 7), np.array([0.8, -0.5])
FACTORS = np.linalg.qr(np.random.default_rng(2).standard_normal((7, 2)))[0]
MATRIX = SCALE[:, None] * (np.eye(7) - FACTORS * SHRINKS @ FACTORS.T)


def factored_run(folder, problem, scale=SCALE, step=0.1):
    """A run of gradient descent in w, with x = MATRIX·w, worked out here in plain NumPy."""
    targets = np.eye(3)[LABELS] if problem == "multinomial" else X[:, :1] + LABELS[:, None]
    data = write_data(folder / "data.h5", X, LABELS if problem == "multinomial" else targets[:, 0])
    settings = {"staleness": 1, "step": step, "max_ticks": 6, "sample_every": 1}
    path = simulate(folder / "run.h5", data, problem=problem, **settings)
    w, rows, moves = np.zeros((7, targets.shape[1])), [], []
    for _ in range(7):
        x = MATRIX @ w
        fitted = softmax(X @ x, axis=1) if problem == "multinomial" else X @ x
        losses = (
            -targets * np.log(fitted) if problem == "multinomial" else (X @ x - targets) ** 2 / 2
        )
        gradient = (X.T @ (fitted - targets) + x) / 120
        rows.append((x.ravel(), (losses.sum() + np.sum(x**2) / 2) / 120, np.linalg.norm(gradient)))
        moves.append((step * MATRIX.T @ gradient).ravel())
        w = w - step * MATRIX.T @ gradient
    blocks = mpibcd.load_run(path).slices
    with h5py.File(path, "r+") as file:
        file["phases/0"].update(scale=scale, factors=FACTORS, shrinks=SHRINKS)
        for column, name in enumerate(("x", "objective", "gradient_norm")):
            file["trajectory"][name][...] = [row[column] for row in rows]
            file["solution"][name][...] = rows[-1][column]
        for rank, block in enumerate(blocks):
            file[f"ranks/{rank}/step_norm"][...] = [np.linalg.norm(m[block]) for m in moves[:6]]
        file.attrs["coverage"] = "neither"
        file.attrs.pop("gap_bound", None)
    return path


@pytest.mark.parametrize(
    ("problem", "scale"),
    [("least-squares", SCALE), ("multinomial", SCALE), ("multinomial", np.repeat(SCALE, 3))],
)
@pytest.mark.parametrize("by_blocks", [False, True])
def test_factors_replay(tmp_path, monkeypatch, problem, scale, by_blocks):
    if by_blocks:
        monkeypatch.setattr("mpibcd.verification.margins._FEW_ENTRIES", 0)
    result = mpibcd.verify(factored_run(tmp_path, problem, scale))
    assert result.passed and result["replay"].detail.startswith("18 updates"), result


def test_the_constants_are_those_of_the_matrix(tmp_path):
    eigenvalues = np.linalg.eigvalsh(MATRIX.T @ (X.T @ X + np.eye(7)) @ MATRIX / 120)
    said = mpibcd.verify(factored_run(tmp_path, "least-squares"))["coverage"].detail
    assert f"L = {eigenvalues[-1]:.4g} and μ = {eigenvalues[0]:.4g}" in said
    (tmp_path / "many").mkdir()
    said = mpibcd.verify(factored_run(tmp_path / "many", "multinomial"))["coverage"].detail
    assert 0 < float(said.split("μ = ")[1].split(",")[0]) <= np.linalg.norm(MATRIX, -2) ** 2 / 120


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("shrinks", [0.8, -0.501], "replay: rank"),
        ("shrinks", [1.0, -0.5], "not all below 1"),
        ("shrinks", [0.8], "shrinks has shape"),
        ("factors", 1.01 * FACTORS, "not orthonormal"),
        ("factors", FACTORS[1:], "factors has shape"),
    ],
)
def test_changed_factors_fail(tmp_path, name, values, said):
    with h5py.File(path := factored_run(tmp_path, "least-squares"), "r+") as file:
        del file["phases/0"][name]
        file["phases/0"][name] = values
    assert said in str(mpibcd.verify(path).failures[0])
