"""How well a model's margins fit the targets. Every row counts once, whatever its weight."""

import os
from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_expit, log_softmax, xlogy

from mpibcd.data.info import DataInfo
from mpibcd.model.fitted import Model, choices
from mpibcd.registry import LOSSES
from mpibcd.runfile.run import Floats

#: A loss's `link`, from margins to predictions.
Link = Callable[[Floats], Floats]


class Classification:
    """Accuracy, AUC and, of probabilities, log-loss. The AUC needs every margin: 8 bytes a row."""

    def __init__(self, link: Link | None = expit) -> None:
        """`link` gives the positive class's probability, if the model has one."""
        self._link = link
        self._rows, self._right, self._loss = 0, 0, 0.0
        self._negatives: list[Floats] = []
        self._positives: list[Floats] = []

    def add(self, margins: Floats, targets: Floats) -> None:
        """Count a batch. Both have shape (rows,), and the targets are ±1."""
        positive = targets > 0
        self._rows += len(targets)
        self._right += int(np.count_nonzero((margins > 0) == positive))
        if self._link is expit:  # its logarithm is known even where it rounds to 0 or 1
            self._loss -= float(log_expit(targets * margins).sum())
        elif self._link:
            chances = self._link(margins)
            self._loss -= float(xlogy(1, np.where(positive, chances, 1 - chances)).sum())
        self._negatives.append(margins[~positive])
        self._positives.append(margins[positive])

    def metrics(self) -> dict[str, float]:
        """Nothing without rows, and no AUC unless both classes occur."""
        if not self._rows:
            return {}
        found = {"accuracy": self._right / self._rows}
        if self._link:
            found["log_loss"] = self._loss / self._rows
        negatives = np.concatenate(self._negatives)
        negatives.sort()
        if pairs := len(negatives) * (self._rows - len(negatives)):
            # A tie counts half: it is below one of the two insertion points.
            below = sum(
                int(negatives.searchsorted(batch, side).sum())
                for batch in map(np.sort, self._positives)
                for side in ("left", "right")
            )
            found["auc"] = below / (2 * pairs)
        return found


class ManyClasses:
    """Accuracy and log-loss."""

    def __init__(self) -> None:
        self._rows, self._right, self._loss = 0, 0, 0.0

    def add(self, margins: Floats, targets: Floats) -> None:
        """Count a batch. `margins` have shape (rows, classes), which `targets` number from 0."""
        labels = targets.astype(np.intp)
        self._rows += len(labels)
        self._right += int(np.count_nonzero(choices(margins) == labels))
        self._loss -= float(log_softmax(margins, axis=1)[np.arange(len(labels)), labels].sum())

    def metrics(self) -> dict[str, float]:
        """Nothing without rows."""
        rows = self._rows
        return {"accuracy": self._right / rows, "log_loss": self._loss / rows} if rows else {}


class Regression:
    """Root-mean-square error, mean absolute error and R² of what the `link` predicts."""

    def __init__(self, link: Link = np.asarray) -> None:
        self._link, self._rows, self._origin = link, 0, 0.0
        self._sums = np.zeros(4)

    def add(self, margins: Floats, targets: Floats) -> None:
        """Count a batch. Both have shape (rows,)."""
        if not self._rows:  # sums about one target keep the variance when the mean is far larger
            self._origin = targets[0]
        errors, offsets = self._link(margins) - targets, targets - self._origin
        self._rows += len(targets)
        self._sums += errors @ errors, np.abs(errors).sum(), offsets.sum(), offsets @ offsets

    def metrics(self) -> dict[str, float]:
        """Nothing without rows, and no R² if the targets are all the same."""
        if not self._rows:
            return {}
        squared, absolute, shift, spread = (self._sums / self._rows).tolist()
        found = {"rmse": squared**0.5, "mae": absolute}
        if (variance := spread - shift * shift) > 0:
            found["r2"] = 1 - squared / variance
        return found


class Counts(Regression):
    """Those of the expected counts, the mean Poisson deviance, and D², the share it explains."""

    def __init__(self) -> None:
        super().__init__(np.exp)
        self._deviances = np.zeros(3)

    def add(self, margins: Floats, targets: Floats) -> None:
        super().add(margins, targets)
        entropy = xlogy(targets, targets)  # NaN for a negative count
        halves = entropy - targets * margins + np.exp(margins) - targets
        self._deviances += halves.sum(), entropy.sum(), targets.sum()

    def metrics(self) -> dict[str, float]:
        """No deviance if a count is negative, and no D² unless the counts vary."""
        found = super().metrics()
        if found and np.isfinite(self._deviances).all():
            half, entropy, mean = (self._deviances / self._rows).tolist()
            found["deviance"] = 2 * half
            if "r2" in found and (null := entropy - float(xlogy(mean, mean))) > 0:
                found["d2"] = 1 - half / null
        return found


def tally_for(model: Model) -> Classification | ManyClasses | Regression:
    """An empty tally of the metrics that suit `model`."""
    loss = LOSSES[model.problem]
    if model.classes is None:
        return Counts() if loss.counts else Regression(loss.link)
    if model.coefficients.ndim > 1:
        return ManyClasses()
    return Classification(loss.link if loss.probabilistic else None)


def assess_test_split(
    x: Floats, info: DataInfo, warn: Callable[[str], None], problem: str
) -> dict[str, float]:
    """The metrics of the solution `x` on its data's test split.

    This runs before the run file is written, so any failure goes to `warn` and is not raised.
    """
    try:
        if not os.path.isfile(info.path):  # opening a pipe again would wait for ever
            raise OSError(f"{info.path} cannot be read a second time")
        model = Model.from_solution(x, info, problem)
        tally = tally_for(model)
        for margins, targets in model.stream(info.path, split="test"):
            if targets is not None:
                tally.add(margins, targets)
        return tally.metrics()
    except Exception as error:
        warn(f"the test split was not assessed, which leaves the solution as it is: {error}")
        return {}
