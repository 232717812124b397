"""The compiled loops of proximal Newton."""

import numpy as np

from mpibcd.jit import kernel
from mpibcd.objectives.columns import Array
from mpibcd.objectives.objective import Vector


@kernel(fastmath={"contract", "nsz", "reassoc"}, _nrt=False)
def descend(
    order: Array,
    head: Array,
    base: Vector,
    factors: Array,
    signs: Vector,
    diagonal: Vector,
    corners: tuple[Vector, Vector, Vector],
    x: Vector,
    moves: Vector,
    slopes: Vector,
    along: Vector,
) -> None:
    """Minimise along each coordinate of `order` in turn, adding to the `moves` from `x`.

    The Hessian is B₀ + factors·diag(signs)·factorsᵀ, with this `diagonal`. B₀ is diag(`base`) plus
    `head` in its first rows and columns. The gradient after them is `slopes` + factors·`along`.
    """
    thresholds, lower, upper = corners
    for j in order:
        slope = slopes[j]
        for k in range(along.size):
            slope += factors[j, k] * along[k]
        free, reach = moves[j] - slope / diagonal[j], thresholds[j] / diagonal[j]
        new = min(max(-x[j], free - reach), free + reach)
        new = min(max(new, lower[j] - x[j]), upper[j] - x[j])
        move = new - moves[j]
        if move != 0:
            moves[j] = new
            slopes[j] += move * base[j]
            for k in range(along.size):
                along[k] += move * signs[k] * factors[j, k]
            if j < len(head):
                for k in range(len(head)):
                    slopes[k] += move * head[j, k]


@kernel(fastmath={"contract", "nsz"}, _nrt=False)
def detach(upper: Array, places: Array) -> None:
    """Make a Cholesky factor that of the matrix whose rows and columns `places` are the identity's.

    `upper` is in C order. The row that is taken out is rotated into those below it.
    """
    for place in places:
        lost = upper[place]
        for k in range(place + 1, len(upper)):
            row = upper[k]
            length = np.hypot(row[k], lost[k])
            cosine, sine = row[k] / length, lost[k] / length
            for j in range(np.uintp(k), np.uintp(len(upper))):
                row[j], lost[j] = cosine * row[j] + sine * lost[j], cosine * lost[j] - sine * row[j]
        for k in range(len(upper)):
            upper[place, k] = upper[k, place] = k == place


@kernel(_nrt=False)
def keep_columns(
    matrix: tuple[Array, Array, Array], places: Array, offsets: Array, indices: Array, values: Array
) -> None:
    """Copy a CSR matrix, renumbering its columns by `places` and dropping those placed at -1.

    Every entry is written and only a kept one is counted, as a branch here could not be predicted.
    So `indices` and `values` need room for one more.
    """
    starts, columns, entries = matrix
    count = np.uintp(0)
    for row in range(starts.size - 1):
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            place = places[np.uintp(columns[entry])]
            indices[count], values[count] = place, entries[entry]
            count += np.uintp(place >= 0)
        offsets[row + 1] = count
