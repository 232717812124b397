"""Objectives (1/N)·loss(Z·x) + penalty(x), of which a rank has a tile of Z.

With K classes x is features × classes, row by row, and every vector is K times as long. A transform
stays m × m and applies to each class alike.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpibcd.objectives.columns import Array, Columns, Poll
from mpibcd.objectives.deflation import Deflation
from mpibcd.objectives.loss import Loss
from mpibcd.objectives.measures import Sizes, measure
from mpibcd.objectives.multi_columns import MultiColumns
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.penalty import Penalty
from mpibcd.objectives.shard import Operator, Point, Shard
from mpibcd.objectives.variables import Variables, triangular
from mpibcd.parallel.grid import Grid


@dataclass
class LinearShard(Shard):
    """`columns` are those of Z·`applied`, or of Z. A block of variables reaches them through
    the triangle `inner`, or the variables' scale, if there is one.

    `owned` says that the columns may be overwritten.
    """

    columns: Columns
    loss: Loss
    penalty: Penalty = field()
    grid: Grid
    span: slice
    total_rows: int = field()
    owned: bool
    variables: Variables = field(default_factory=Variables)
    applied: Array | None = None
    inner: Array | None = None
    #: Z·scale·V, of this rank's rows, if the variables have factors V.
    image: Array | None = None
    #: Set by `measured`.
    sizes: Sizes = field(default_factory=Sizes)
    #: The columns of Z itself, unless whitening may overwrite them.
    source: Columns | None = None

    def __post_init__(self) -> None:
        self.ridge, self.least = self.penalty.ridge, self.sizes.least
        self.classes = classes = self.columns.classes
        self.quadratic = self.loss.quadratic
        self.size, self.rows = len(self.ridge), self.columns.rows
        self.dtype, self.work = self.columns.dtype, self.columns.entries
        scale, factors = self.variables.scale, self.variables.factors
        self.needs_view = self.variables.transform is not None or factors is not None
        self._deflation = None
        if scale is not None and factors is not None and self.image is not None:
            image = self.columns.like(self.image)
            self._deflation = Deflation(self.variables, image, self.ridge * scale**2, self.span)
        self._scale = None if scale is None else scale[self.span]
        own = self.penalty[self.span]
        self.block_penalty = own if scale is None else own.scaled(scale[self.span])
        transform = self.variables.transform
        # The penalty's gradient needs no more precision than the loss's.
        self._transform = None if transform is None else transform.astype(self.dtype, copy=False)
        #: Those of its rows whose loss this rank adds to the objective.
        first, last = (at * self.rows // self.size for at in (self.span.start, self.span.stop))
        self.own_rows = slice(first - first % classes, last - last % classes)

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
            return self._complete(self.columns.sweep(block, others, loss, out, poll), view, poll)[1]
        extra = self._deflation.margins(view[self.span])
        slopes = np.add(others, extra, out=self._deflation.room)
        sums = self.columns.sweep(block, slopes, loss, out, poll, keep_slopes=True)
        out += extra
        return self._complete(sums, view, poll, slopes)[1]

    def evaluate(self, view: Vector, margins: Vector, poll: Poll = None) -> tuple[float, Vector]:
        x, slopes = self.variables.to_user(view)[self.span], self.loss.derivatives(margins)[0]
        sums, total = (
            self.columns.transpose_times(slopes, poll),
            self.loss.total(margins, self.own_rows),
        )
        value, gradient = self._complete(sums, view, poll, slopes, total)
        return value + self.penalty[self.span].value(x), gradient

    def gradient_at_zero(self) -> Vector | None:
        """The block gradient at 0, if measuring has made it known."""
        gradient = self.sizes.gradient
        if gradient is None or self.applied is not None:
            return None
        return self.variables.own_gradient(gradient)[self.span]

    def pull_back(self, slopes: Vector, view: Vector, poll: Poll = None) -> Vector:
        """The block of Zᵀ·slopes / N, plus the penalty's gradient at `view`."""
        return self._complete(self.columns.transpose_times(slopes, poll), view, poll, slopes)[1]

    def _complete(
        self, sums: Vector, view: Vector, poll: Poll, slopes: Any = None, total: float = 0.0
    ) -> tuple[float, Vector]:
        """The mean loss and the block gradient, from this rank's `total` and Zᵀ·`slopes`."""
        along = self._deflation.along(slopes) if self._deflation else np.zeros(0)
        if self.grid.depth > 1:
            both = self.grid.over_rows(np.concatenate([sums, along, [total]]), poll)
            sums, along, total = both[: len(sums)], both[len(sums) : -1], float(both[-1])
        sums *= 1 / self.total_rows
        gradient = self._scaled(sums, transposed=True)
        if self._deflation:
            gradient += self._deflation.gradient(along / self.total_rows, view)
        transform = self._transform
        if transform is None:
            gradient += self.block_penalty.ridge * view[self.span]
        else:
            pull = self.ridge * triangular("trmv", transform, view)
            start, stop = self.span.start // self.classes, self.span.stop // self.classes
            by_class = pull.reshape(-1, self.classes)[:stop].astype(transform.dtype)
            gradient += (transform[:stop, start:stop].T @ by_class).ravel()
        return total / self.total_rows, gradient

    def with_classes(self, classes: int) -> "LinearShard":
        """The same tile with so many margins a row. With one, preconditioners are built on it."""
        before, scale = self.classes, self.variables.scale
        if classes == before:
            return self

        def repeated(vector: Vector) -> Vector:
            return np.repeat(vector[::before], classes)

        def viewed(columns: Columns) -> Columns:
            return columns.single if classes == 1 else MultiColumns(columns.matrix, classes)

        return replace(
            self,
            columns=viewed(self.columns),
            source=self.source and viewed(self.source),
            penalty=self.penalty.mapped(repeated),
            grid=self.grid.with_offsets([at // before * classes for at in self.grid.offsets]),
            span=slice(self.span.start // before * classes, self.span.stop // before * classes),
            variables=replace(self.variables, scale=None if scale is None else repeated(scale)),
            sizes=replace(self.sizes, diagonal=repeated(self.sizes.diagonal)),
        )

    def compile(self) -> None:
        columns, loss = self.columns.like(self.columns.matrix[:1]), self.loss.for_kernel
        margins = np.zeros(columns.rows, self.dtype)
        columns.sweep(np.zeros(columns.width), margins, loss, margins.copy())
        columns.times(np.zeros(columns.width), exact=True)
        columns.squares(np.ones(columns.single.rows))
        self.loss.total(np.zeros(0), slice(0))

    def measured(self) -> "LinearShard":
        if self.sizes.diagonal.size:
            return self
        at_zero = self.shared(self.curvatures(np.zeros(self.rows), 0.0))
        if self.classes > 1:
            squares, gradient = self.squares(at_zero), None
        else:
            slopes, grid = self.loss.derivatives(np.zeros(self.rows))[0], self.grid
            lengths, *sums = self.columns.squares_and_product(at_zero, slopes / self.total_rows)
            diagonal, gradient = map(grid.join, grid.over_rows(np.array(sums)))
            squares = grid.across.sum(lengths), diagonal
        sizes = measure(self.columns, self.loss, self.grid, self.total_rows, (*squares, at_zero))
        sizes = replace(sizes, gradient=gradient)
        # Whitening rounds the data, and the verdict needs outliers as they were.
        owned = self.owned and not (sizes.exacting or self.columns.sparse)
        return replace(self, sizes=sizes, owned=owned, source=None if owned else self.columns)

    def untransformed(self) -> "LinearShard":
        """The shard on the columns of Z if it still has them, or else on those of Z·`applied`."""
        if self.source is None:
            return replace(self, variables=Variables(), inner=None, image=None)
        plain: Any = {"applied": None, "inner": None, "image": None, "owned": False}
        return replace(self, columns=self.source, variables=Variables(), **plain)

    def shared(self, curvatures: Vector) -> Vector:
        """One number a row: the mean of its classes' `curvatures`."""
        if curvatures.size == self.columns.single.rows:
            return curvatures
        table = curvatures.reshape(-1, self.classes)
        alike = (table == table[:, :1]).all()  # a mean would round, and hide that nothing moved
        return np.array(table[:, 0] if alike else table.mean(axis=1))

    def squares(self, curvatures: Vector) -> tuple[Vector, Vector]:
        """Collective: squared row lengths, and the loss Hessian's diagonal at `curvatures`.

        The classes share one diagonal, as a scaling that they share keeps their sum at 0.
        """
        curvatures = self.shared(curvatures)
        if self.sizes.diagonal.size and self.applied is None:
            same = np.array_equal(curvatures, self.sizes.curvatures)
            if not self.grid.total(not same)[0]:
                return self.sizes.rows, self.sizes.diagonal
        lengths, diagonal = self.columns.squares(curvatures)
        return self.grid.across.sum(lengths), self.grid.join(self.grid.over_rows(diagonal))

    def part(self, span: slice, packed: bool = False) -> Shard:
        matrix = self.columns.matrix[:, span.start // self.classes : span.stop // self.classes]
        columns = self.columns.like(matrix.copy() if packed else matrix)
        return replace(self, columns=columns, span=span, owned=False)

    def hessian(self, at: Point, anywhere: bool, margins_of: Operator) -> Operator:
        loss = self.loss
        if anywhere:
            greatest = np.repeat(loss.greatest_curvature * loss.weights, self.classes)
            return lambda vector: self.pull_back(greatest * margins_of(vector), vector)
        curvatures = loss.derivatives(at.margins)[1]
        if self.classes == 1:
            curvatures = loss.floored_curvatures(at.margins, 0.0)
        return lambda v: self.pull_back(loss.slope_change(curvatures, margins_of(v)), v)

    def curvatures(self, margins: Vector, objective: float) -> Vector:
        """The margins' weights in a Hessian to precondition with, where f is `objective`."""
        mean_loss = objective / self.sizes.weight
        return self.loss.floored_curvatures(margins, mean_loss) / self.total_rows

    def squared_noise(self, x: Vector, span: slice, objective: float) -> float:
        diagonal = self.sizes.diagonal
        spread = diagonal.sum() * float((diagonal[span] * x) @ x) / self.total_rows
        spread *= self.loss.mean_curvature(objective / self.sizes.weight)
        if (shrinks := self.variables.shrinks) is not None:  # a shrunk factor's terms cancel
            slopes = max(objective - self.least, 0.0) / self.total_rows
            spread += diagonal[span].sum() * slopes / 2 / (1 - shrinks.max()) ** 2
        return (float(np.finfo(self.dtype).eps) / 4) ** 2 * spread

    def pl_constant(self) -> float | None:
        """From the penalty alone."""
        transform, scale = self.variables.transform, self.variables.scale
        least = float(self.ridge.min())
        if transform is not None and least:
            least *= float(np.linalg.svd(transform, compute_uv=False)[-1]) ** 2
        elif scale is not None:
            shrinks = np.zeros(0) if self.variables.shrinks is None else self.variables.shrinks
            least *= float(scale.min() * (1 - shrinks.max(initial=0))) ** 2
        return least or None
