"""A fitted linear model, with the preprocessing and the labels of its training data."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mpibcd.data.formats.batches import Rows, read_batches
from mpibcd.data.formats.binary import Arrays
from mpibcd.data.formats.detect import Source
from mpibcd.data.info import DataInfo
from mpibcd.data.labels import Labels, meaning
from mpibcd.data.options import ReadOptions
from mpibcd.errors import ConvergenceWarning, InputError
from mpibcd.registry import LOSSES
from mpibcd.runfile.format import open_run
from mpibcd.runfile.run import Floats, load_run


def choices(margins: Floats) -> NDArray[np.intp]:
    """The index of each row's class. A tie goes to the earlier one."""
    return margins.argmax(axis=1) if margins.ndim > 1 else (margins > 0).astype(np.intp)


def _margin_shape(info: DataInfo, problem: str) -> tuple[int, ...]:
    """The shape of one row's margins."""
    return (len(info.labels.names),) if info.labels and LOSSES[problem].target == "class" else ()


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A linear model. Its methods take a matrix, a data frame or the path of a data file.

    A matrix has shape (rows, features) and holds raw values: the model normalises them itself if
    its training data was normalised.
    """

    #: Shape (features,), or (features, classes) where each class has a margin of its own.
    coefficients: Floats
    #: A number, or shape (classes,).
    intercept: Any
    #: The labels in order, of two the negative first. None if the targets are numbers.
    classes: NDArray[Any] | None
    info: DataInfo
    #: The name of the loss that it was fitted with.
    problem: str

    @classmethod
    def from_solution(cls, x: Floats, info: DataInfo, problem: str) -> Self:
        """The model whose coefficients, and then intercepts if it has any, are `x`."""
        rows = x.reshape(-1, *_margin_shape(info, problem))
        intercept = rows[info.features :].sum(axis=0)
        intercept = intercept if intercept.ndim else float(intercept)
        return cls(rows[: info.features], intercept, _classes(info.labels), info, problem)

    def margins(self, data: Any) -> Floats:
        """z·coefficients + intercept for each row z: shape (rows,), or (rows, classes)."""
        source = data if isinstance(data, str | os.PathLike) else Arrays(data, None)
        return np.concatenate([part for part, _ in self.stream(source, labelled=False)])

    def predict(self, data: Any) -> NDArray[Any]:
        """One of `classes` for each row, or the expected target. Shape (rows,)."""
        margins = self.margins(data)
        return self.expected(margins) if self.classes is None else self.classes[choices(margins)]

    def predict_proba(self, data: Any) -> Floats:
        """The probabilities of `classes`, shape (rows, classes)."""
        self.require_probabilities()
        margins = self.margins(data)
        return self.expected(margins if margins.ndim > 1 else np.outer(margins, (-1, 1)))

    def expected(self, margins: Floats) -> Floats:
        """The expected target at these margins, or the probability of each margin's class."""
        return LOSSES[self.problem].link(margins)

    def require_probabilities(self) -> None:
        """Refuse a model that gives none."""
        if self.classes is None or not LOSSES[self.problem].probabilistic:
            given = "values" if self.classes is None else "classes and margins"
            raise InputError(f"a {self.problem} model predicts {given}, not probabilities")

    def stream(
        self,
        source: Source,
        options: ReadOptions | None = None,
        *,
        split: str = "train",
        labelled: bool = True,
    ) -> Iterator[tuple[Floats, Floats | None]]:
        """Batches of margins, with their targets if `labelled` and the data has labels."""
        batches = read_batches(source, self.info, options, split=split, labelled=labelled)
        return ((margins, rows.targets) for margins, rows in self.apply(batches))

    def apply(self, batches: Iterable[Rows]) -> Iterator[tuple[Floats, Rows]]:
        """The margins of each of the batches of `read_batches`, and that batch."""
        done = 0
        for rows in batches:
            with np.errstate(over="ignore", invalid="ignore"):
                margins = rows.X @ self.coefficients + self.intercept
                outcome = self.expected(margins) if self.classes is None else margins
            finite = (np.isfinite(margins) & np.isfinite(outcome)).reshape(len(margins), -1)
            if not finite.all():
                row = done + finite.all(axis=1).argmin() + 1
                raise InputError(
                    f"the values of data row {row} are so large that its prediction overflows"
                )
            done += len(margins)
            yield margins, rows

    def __repr__(self) -> str:
        kind = self.problem if self.classes is None else f"{self.problem}, {self.classes.tolist()}"
        return f"<Model: {kind}, {len(self.coefficients)} features>"


def _classes(labels: Labels | None) -> NDArray[Any] | None:
    """Numbers if all labels are numbers, and otherwise their spellings."""
    if labels is None:
        return None
    values = [meaning(name) for name in labels.names]
    if any(isinstance(value, str) for value in values):
        return np.array(labels.names)
    if all(
        isinstance(value, int) or float(value).is_integer() and abs(float(value)) < 2**53
        for value in values
    ):
        whole = [int(value) for value in values]
        kinds = (
            k
            for k in (np.int64, np.uint64)
            if np.iinfo(k).min <= min(whole) and max(whole) <= np.iinfo(k).max
        )
        return np.array(whole, next(kinds, object))
    return np.array(values, np.float64)


def read_model(path: str | os.PathLike[str]) -> tuple[Model, str | None]:
    """The model of the run at `path`, and what to warn of if the run did not converge."""
    run = load_run(path)
    if run.problem not in LOSSES:
        raise InputError(
            f"{path} holds no model: its problem is {run.problem}, and only "
            f"{', '.join(LOSSES)} are fitted to data. `mpibcd export --table solution` "
            "writes its x"
        )
    if run.stop_reason == "diverged":
        raise InputError(
            f"{path} diverged at tick {run.ticks}, so it holds no usable model; solve again with "
            "a lower --step or --staleness"
        )
    with open_run(path) as file:
        info = DataInfo.read(file["data"])
    size = (info.features + bool(run.setting("intercept"))) * math.prod(
        _margin_shape(info, run.problem)
    )
    if len(run.x) != size or not np.isfinite(run.x).all():
        raise InputError(f"the run {path} is damaged: x is not {size} finite coefficients")
    caveat = None
    if run.stop_reason != "converged":
        relative = run.gradient_norm / (run.attributes.get("start_gradient_norm") or 1.0)
        caveat = (
            f"{path} has not converged ({run.stop_reason} at tick {run.ticks}, relative gradient "
            f"norm {relative:.2g}), so its predictions may differ from the optimum's"
        )
    return Model.from_solution(run.x, info, run.problem), caveat


def load_model(path: str | os.PathLike[str]) -> Model:
    """The model of the run file at `path`. A run that did not converge warns."""
    model, caveat = read_model(path)
    if caveat:
        warnings.warn(caveat, ConvergenceWarning, stacklevel=2)
    return model
