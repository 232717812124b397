"""The size of a data problem, and what preconditioning it would cost."""

from dataclasses import dataclass, replace

from mpibcd.objectives.shard import Shard
from mpibcd.parallel.grid import Grid

#: The most features whose m × m matrices count as small whatever the size of the data.
NARROW = 4096
#: Rows a feature in the Hessian sample behind a whitening.
WHITENING_ROWS = 20
#: Tall sparse data with no more features is whitened however sparse it is: rare and correlated
#: features cost a scaled method far more ticks than the dense copy costs time.
_FEW_FEATURES = 1024
#: The largest such copy that a rank makes unasked.
_DENSE_COPY_BYTES = 1 << 30
#: Factors are found in rounds on so many rows, and then settled on a larger sample.
PILOT_ROWS = (300, 300, 500, 1000, 1000)
#: The numbers of factors to try, in turn.
_FACTOR_RANKS = (10, 40)
#: An attempt that may be given up takes at most this share of what the full Hessian would.
_ATTEMPT_SHARE = 0.08

# A typical core. Only ratios of these matter, and fixing them keeps runs reproducible.
_BYTES_A_SECOND = 25e9
_FLOP_BYTES_A_SECOND = 600e9
_OVERHEAD_SECONDS = 2e-4


@dataclass(frozen=True)
class Shape:
    """The size of a data problem over all its ranks."""

    rows: int
    size: int
    entries: int
    itemsize: int
    ranks: int
    #: The ranks that split each block's rows.
    depth: int = 1

    @property
    def blocks(self) -> int:
        """The number of column blocks."""
        return self.ranks // self.depth

    def suits_whitening(self) -> bool:
        """Whether the m × m matrices, and a dense copy of sparse data, are affordable."""
        dense = self.rows * self.size
        narrow = self.size <= NARROW or 16 * self.size**2 * self.ranks <= dense
        tall = self.size <= _FEW_FEATURES and self.rows >= WHITENING_ROWS * self.size
        fits = tall and dense * self.itemsize <= _DENSE_COPY_BYTES * self.ranks
        return narrow and (fits or dense <= max(3 * self.entries, 8_000_000))

    def suits_factor(self) -> bool:
        """Whether a Hessian is worth factoring, where the data itself stays as it is."""
        return self.size <= _FEW_FEATURES or self.suits_whitening()

    def sample_rows(self, per_feature: int) -> int:
        """How many rows to build a Hessian from: more where they cost next to nothing."""
        return min(max(per_feature * self.size, 2_000_000_000 // self.size**2), self.rows)

    def sweeps(self, rows: int) -> float:
        """The cost, in sweeps, of m × m products with `rows` rows and one factorisation."""
        flops = (rows / self.ranks + self.size) * self.size**2
        return 3 + flops * self.itemsize / _FLOP_BYTES_A_SECOND / self._sweep_seconds()

    def _sweep_seconds(self) -> float:
        return self.entries * self.itemsize / self.ranks / _BYTES_A_SECOND + _OVERHEAD_SECONDS

    def factor_rows(self) -> int:
        """How many rows to settle factors on, so that their error is about that of all the rows."""
        return min(max(self.rows // 8, 8 * self.size, sum(PILOT_ROWS)), 32 * max(self.size, 250))

    def factor_ranks(self, rival: float | None) -> list[int]:
        """The numbers of factors that are worth a try, if the full Hessian takes `rival` sweeps."""
        if rival is None:
            return list(_FACTOR_RANKS)
        if self.entries < self.rows * self.size or self.rows < 8 * self.size:
            return []
        # Thin products run at a third of the speed of square ones.
        flops = 3 * 4 * sum(rows / self.ranks + 100 for rows in PILOT_ROWS) * self.size
        each = flops * self.itemsize / _FLOP_BYTES_A_SECOND
        budget = _ATTEMPT_SHARE * rival * self._sweep_seconds() - 20 * _OVERHEAD_SECONDS
        return [rank for rank in _FACTOR_RANKS if rank * each < budget]

    def matrix_bytes(self) -> int:
        """The m × m matrices alive at once while whitening anew."""
        return self.size**2 * (3 * self.itemsize + 16)

    def whitening_sweeps(self) -> float:
        """The cost of whitening again, in sweeps of the data that it has made dense."""
        rewritten = self.rows - self.rows // self.blocks * self.defers()
        dense = replace(self, entries=self.rows * self.size)
        return dense.sweeps(rewritten + self.sample_rows(WHITENING_ROWS))

    def defers(self) -> bool:
        """Whether whitening should only decouple the blocks, and leave the rest to each update.

        That saves 1/n of its work but rounds more, which small float32 problems need not accept.
        """
        return self.blocks <= 8 and (self.itemsize == 8 or self.rows * self.size**2 >= 1e10)


def shape_of(shard: Shard, grid: Grid) -> Shape:
    """Collective: the problem's size."""
    entries, itemsize = int(grid.total(shard.work)[0]), shard.dtype.itemsize
    features = shard.size // shard.classes
    return Shape(shard.total_rows, features, entries, itemsize, grid.team.size, grid.depth)
