"""The gradient of one block at the cost of that block, from margins that the others left."""

import numpy as np

from mpibcd.memory import memory_limit
from mpibcd.runfile.run import Floats, Integers
from mpibcd.verification.data_reference import DataReference
from mpibcd.verification.matrix import Matrix
from mpibcd.verification.reference import Reference
from mpibcd.verification.variables import PhaseMap

#: On fewer entries, the whole gradients of a batch of updates take less time than their blocks'.
_FEW_ENTRIES = 2**18


def block_margins(
    f: Reference, variables: PhaseMap, slices: list[slice], updates: int
) -> "BlockMargins | None":
    """None unless they apply and save time. A transform costs them about m/8 sweeps."""
    if not isinstance(f, DataReference) or f.matrix.entries.size < _FEW_ENTRIES:
        return None
    side = f.matrix.entries.shape[1]
    by_feature = not any(block.stop % f.matrix.classes for block in slices)
    by_feature &= variables.factors is None or len(variables.factors) == side
    pays = updates > (0 if variables.matrix is None else side / 8)
    return BlockMargins(f, variables, slices) if by_feature and pays else None


class BlockMargins:
    """The data's columns in the method's variables, by block, in the precision they are held in."""

    def __init__(self, f: DataReference, variables: PhaseMap, slices: list[slice]) -> None:
        self.f, self.variables, self.slices = f, variables, slices
        columns, classes, matrix = f.matrix.entries, f.matrix.classes, variables.matrix
        self.scale, size = np.broadcast_to(variables.scale, f.start.shape), columns.data.nbytes
        self.features = [slice(b.start // classes, b.stop // classes) for b in slices]
        self.blocks, matrix = [], None if matrix is None else matrix.astype(columns.dtype)
        for at in self.features:
            part = columns[:, at] if matrix is None else columns @ matrix[:, at]
            # A block is read twice as fast from a copy of its own.
            part = part.copy() if 4 * size < memory_limit() else part
            self.blocks.append(Matrix(part, classes, dtype=part.dtype))
        if variables.factors is not None:
            #: The margins of each scaled factor, shape (k, K, N).
            self.images = f.matrix.times(self.scale * np.repeat(variables.factors.T, classes, 1))
        #: The margins of a block after so many updates, and how many of them may be kept.
        self.kept: dict[tuple[int, int], Floats] = {}
        self.room = memory_limit() // 8 // f.weights.nbytes // classes

    def gradient(self, view: Floats, rank: int, versions: Integers, again: np.ndarray) -> Floats:
        """Block `rank` of the gradient in w, at a `view` whose block j has had `versions[j]`
        updates. `again[j]` says whether a later view holds the same."""
        f, variables, block = self.f, self.variables, self.slices[rank]
        margins = np.zeros(f.targets.shape)
        for peer, span in enumerate(self.slices):
            if (part := self.kept.pop((peer, versions[peer]), None)) is None:
                part = self.blocks[peer].times(self.scale[span] * view[span])
            if again[peer] and len(self.kept) < self.room:
                self.kept[peer, versions[peer]] = part
            margins += part
        if (factors := variables.factors) is not None:
            shrunk = factors * variables.shrinks
            along = shrunk.T @ view.reshape(len(factors), -1)
            margins -= np.einsum("kc,kcn->cn", along, self.images)
        slopes = f.weights * f.loss.slope(margins, f.targets)
        gradient = self.scale[block] * self.blocks[rank].transposed_times(slopes)
        if factors is not None:
            along = np.einsum("cn,kcn->kc", slopes, self.images)
            gradient -= (shrunk[self.features[rank]] @ along).ravel()
        return gradient + variables.gradient(f.ridge * variables.x(view))[block]
