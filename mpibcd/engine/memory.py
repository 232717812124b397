"""An estimate of a rank's peak memory, before anything is allocated."""

from mpibcd.methods.precondition import Shape

#: Python, NumPy, Numba, h5py and MPI, with the buffers of loading and preconditioning.
_BASE_BYTES = 300_000_000


def memory_per_rank(
    rows: int, features: int, nonzeros: int | None, itemsize: int, ranks: int, method: str
) -> int:
    """Bytes at the peak with the method's default preconditioner. Dense data has no `nonzeros`."""
    dense = rows * -(-features // ranks) * itemsize
    columns = dense if nonzeros is None else nonzeros // ranks * (itemsize + 4) + 8 * rows
    shape = Shape(rows, features, nonzeros or rows * features, itemsize, ranks)
    whitens = method != "gradient" and shape.suits_whitening()
    needed = _BASE_BYTES + columns + 8 * 10 * (rows + features)
    if whitens:
        needed += matrix_bytes(features, itemsize)
    if method == "lockstep":
        return needed + 16 * (20 if features <= 100_000 else 8) * features // ranks
    if method == "accelerated" and not whitens:  # deflation, with which blocks travel too
        needed += 8 * 8 * features
    dense_copy = dense if whitens and nonzeros is not None else 0
    return needed + dense_copy + (4 * ranks - 2) * rows * itemsize


def matrix_bytes(features: int, itemsize: int) -> int:
    """The m × m matrices alive at once while whitening anew."""
    return features**2 * (3 * itemsize + 16)
