"""Objectives of the form (1/N)·loss(Z·x) + λ/(2N)·‖x‖², split by the columns of Z."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpibcd.problems.columns import Array, Columns, Poll
from mpibcd.problems.deflation import Deflation
from mpibcd.problems.losses import Loss
from mpibcd.problems.objective import Vector
from mpibcd.problems.shard import Shard
from mpibcd.problems.variables import Variables, triangular

_CURVATURE_FLOOR = 2.5e-4
#: A margin beyond which a correctly classified row has no curvature of its own to speak of.
_SAFE_MARGIN = 30.0


@dataclass(frozen=True)
class Sizes:
    """Of the user's data: N squared row lengths, and the m entries of the loss Hessian's diagonal
    at x = 0."""

    rows: Vector
    diagonal: Vector


@dataclass
class LinearShard(Shard):
    """`columns` are those of Z·`applied`, or of Z. A block of variables reaches them through
    the triangle `inner`, or the variables' scale, if there is one.

    `penalty` holds λ/N for each of the user's coordinates, and 0 for an intercept. `owned` says
    that the columns may be overwritten.
    """

    columns: Columns
    loss: Loss
    penalty: Vector
    span: slice
    owned: bool
    variables: Variables
    applied: Array | None = None
    inner: Array | None = None
    #: Z·(scale·deflation), if the variables have a deflation.
    image: Array | None = None
    #: Set by `methods.precondition.measured`.
    sizes: Sizes = field(default_factory=lambda: Sizes(np.zeros(0), np.zeros(0)))

    def __post_init__(self) -> None:
        self.size, self.rows = len(self.penalty), self.columns.rows
        self.dtype, self.work = self.columns.dtype, self.columns.entries
        scale, direction = self.variables.scale, self.variables.deflation
        self.needs_view = self.variables.transform is not None or direction is not None
        self._deflation = None
        if scale is not None and direction is not None and self.image is not None:
            self._deflation = Deflation(direction, self.image, self.penalty * scale**2, self.span)
        self._scale = None if scale is None else scale[self.span]
        self._ridge = self.penalty[self.span] * (1.0 if scale is None else scale[self.span] ** 2)
        transform = self.variables.transform
        # The penalty's gradient needs no more precision than the loss's.
        self._transform = None if transform is None else transform.astype(self.dtype, copy=False)
        #: The rows whose loss this shard adds to the objective.
        self.own_rows = slice(
            self.span.start * self.rows // self.size, self.span.stop * self.rows // self.size
        )

    def _scaled(self, block: Vector, transposed: bool = False) -> Vector:
        if self.inner is not None:
            return triangular("trmv", self.inner, block, transposed)
        return block if self._scale is None else self._scale * block

    def margins(self, block: Vector, out: Array, poll: Poll = None) -> Array:
        self.columns.times(self._scaled(block), out, poll)
        if self._deflation:
            out += self._deflation.margins(block)
        return out

    def gradient(self, view: Vector, others: Array, out: Array, poll: Poll = None) -> Vector:
        block, loss = self._scaled(view[self.span]), self.loss.for_kernel
        if not self._deflation:
            return self._complete(self.columns.sweep(block, others, loss, out, poll), view)
        extra = self._deflation.margins(view[self.span])
        gradient = self._complete(self.columns.sweep(block, others + extra, loss, out, poll), view)
        out += extra
        slopes = self.loss.derivatives(np.add(out, others, dtype=np.float64))[0]
        return gradient + self._deflation.gradient(slopes, view)

    def evaluate(self, view: Vector, margins: Vector, poll: Poll = None) -> tuple[float, Vector]:
        x = self.variables.to_user(view)[self.span]
        value = self.loss.total(margins, self.own_rows) / self.rows
        value += float(x @ (self.penalty[self.span] * x)) / 2
        return value, self.pull_back(self.loss.derivatives(margins)[0], view, poll)

    def pull_back(self, slopes: Vector, view: Vector, poll: Poll = None) -> Vector:
        """The block of Zᵀ·slopes / N, plus the penalty's gradient at `view`."""
        gradient = self._complete(self.columns.transpose_times(slopes, poll), view)
        return gradient + self._deflation.gradient(slopes, view) if self._deflation else gradient

    def _complete(self, sums: Vector, view: Vector) -> Vector:
        sums *= 1 / self.rows
        gradient = self._scaled(sums, transposed=True)
        transform = self._transform
        if transform is None:
            gradient += self._ridge * view[self.span]
        else:
            pull = self.penalty * triangular("trmv", transform, view)
            stop = self.span.stop
            gradient += pull[:stop].astype(transform.dtype) @ transform[:stop, self.span]
        return gradient

    def part(self, span: slice) -> Shard:
        return replace(self, columns=Columns(self.columns.matrix[:, span]), span=span, owned=False)

    def curvatures(self, margins: Vector, objective: float) -> Vector:
        """The rows' weights in a Hessian to precondition with, where f is `objective`.

        Saturated margins have no curvature, which would invite endless steps. The floor falls with
        f, so that it does not hide the true curvature of nearly separable data. It also falls for
        rows far on the right side, or a few very long ones would outweigh those really curved.
        """
        weights = self.loss.weights
        floor = _CURVATURE_FLOOR * min(objective / weights.mean(), 1.0) * weights
        floor /= np.maximum(self.loss.targets * margins / _SAFE_MARGIN, 1.0) ** 2
        return np.maximum(self.loss.derivatives(margins)[1], floor) / self.rows

    def squared_noise(self, x: Vector, span: slice, objective: float) -> float:
        diagonal = self.sizes.diagonal
        spread = diagonal.sum() * float((diagonal[span] * x) @ x) / self.rows
        if not self.loss.quadratic:  # a logistic row's curvature is at most its loss
            spread *= min(4 * objective / self.loss.weights.mean(), 1.0)
        return (float(np.finfo(self.dtype).eps) / 4) ** 2 * spread

    def pl_constant(self) -> float | None:
        """A lower bound on μ in these variables, from the penalty alone, if that gives one."""
        transform, scale = self.variables.transform, self.variables.scale
        least = float(self.penalty.min())
        if transform is not None and least:
            least *= float(np.linalg.svd(transform, compute_uv=False)[-1]) ** 2
        elif scale is not None:
            least *= float(scale.min()) ** 2
        return least or None
