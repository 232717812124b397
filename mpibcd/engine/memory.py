"""An estimate of a rank's peak memory, before anything is allocated."""

from dataclasses import replace

import numpy as np

from mpibcd.data.store.tile import Description
from mpibcd.engine.session import choose_preconditioner
from mpibcd.parallel.team import Team
from mpibcd.precondition.shape import Shape
from mpibcd.registry import METHODS
from mpibcd.settings import Settings

# The constants are fitted to benchmarks/doctor_memory.py, with a little to spare.
#: Python, NumPy, Numba, h5py and MPI.
_BASE_BYTES = 250_000_000
#: The most that batches of rows take while a Hessian is sampled from sparse data.
_BATCH_BYTES = 45_000_000
#: For each of a rank's rows: its target, weight, margins and their temporaries; what sampling a
#: Hessian adds; and what a line search adds.
_ROW_BYTES, _SAMPLING_ROW_BYTES, _SEARCH_ROW_BYTES = 75, 20, 30
#: Float64 vectors alive at once on rank 0, which records: whole ones, and those of its block.
_WHOLE_VECTORS, _BLOCK_VECTORS = 17, 20
#: For each entry of an m × m matrix: the transforms of a method that rewrites its columns, and
#: the float64 copies with which its end is confirmed.
_TRANSFORM_BYTES = 42


def planned_shape(data: Description, settings: Settings, ranks: int) -> Shape:
    """The data's shape on the grid that the settings' method would choose."""
    itemsize = np.dtype(settings.dtype or data.dtype).itemsize
    shape = Shape(data.rows, data.features, data.nonzeros, itemsize, ranks)
    return replace(shape, depth=ranks // METHODS[settings.method].blocks(settings, shape))


def whitens(settings: Settings, shape: Shape) -> bool:
    """Whether the method's default preconditioner holds m × m matrices."""
    return choose_preconditioner(settings, shape, Team()) == "whiten"


def memory_per_rank(data: Description, settings: Settings, ranks: int) -> int:
    """The bytes of the fullest rank at its peak, with the method's default preconditioner."""
    shape, method = planned_shape(data, settings, ranks), METHODS[settings.method]
    rows, width = -(-shape.rows // shape.depth), -(-shape.size // shape.blocks)
    tile = dense = rows * width * shape.itemsize
    if data.sparse:
        stored = shape.entries * (shape.itemsize + 4)
        tile = stored // ranks + 4 * rows + min(2 * stored, _BATCH_BYTES) * (not method.fixed_step)
    row = (
        _ROW_BYTES
        + _SAMPLING_ROW_BYTES * (not method.fixed_step)
        + _SEARCH_ROW_BYTES * method.line_searches
    )
    by_rows = method.carries_late_ranks or (
        method.line_searches and shape.blocks < ranks == shape.depth
    )
    vectors = 8 * (_WHOLE_VECTORS * shape.size + _BLOCK_VECTORS * width * (not by_rows))
    whitened, matrices = whitens(settings, shape), 2 * shape.itemsize * shape.size**2
    if method.rewrites:
        matrices = _TRANSFORM_BYTES * shape.size**2 + dense * data.sparse
    own = method.memory(shape, whitened) + matrices * whitened
    return _BASE_BYTES + tile + row * rows + vectors + own
