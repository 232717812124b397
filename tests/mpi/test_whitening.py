"""A change of variables on real ranks, against the product of whole matrices."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from mpibcd.objectives.columns import Columns
from mpibcd.objectives.linear import LinearShard
from mpibcd.objectives.losses.least_squares import LeastSquares
from mpibcd.objectives.penalty import Penalty
from mpibcd.parallel.grid import Grid
from mpibcd.parallel.launch import load_mpi
from mpibcd.parallel.mpi import MpiTeam
from mpibcd.precondition.whitening import transformed

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("defer", [False, True])
@pytest.mark.parametrize("layout", [np.asarray, csr_array])
@pytest.mark.parametrize("rows", [2, 53])
def test_margins_are_those_of_the_changed_matrix(monkeypatch, rows, layout, defer):
    monkeypatch.setattr("mpibcd.precondition.whole_rows._BATCH_BYTES", 400)
    team = MpiTeam(load_mpi().COMM_WORLD)
    offsets = np.cumsum(range(team.size + 1)).tolist()
    size, span = offsets[-1], slice(*offsets[team.rank : team.rank + 2])
    random = np.random.default_rng(0)
    Z, w = random.normal(size=(rows, size)), random.normal(size=size)
    change = np.asfortranarray(np.triu(random.normal(size=(size, size))) + 4 * np.eye(size))
    own, loss = Z[:, span].copy(), LeastSquares(np.zeros(rows), None)
    grid = Grid(team, tuple(offsets))
    shard = LinearShard(Columns(layout(own)), loss, Penalty(np.ones(size)), grid, span, rows, False)

    shard = transformed(shard, grid, change, defer)
    team.close()
    margins = shard.margins(w[span], np.empty(rows))
    np.testing.assert_allclose(margins, Z @ change[:, span] @ w[span], atol=1e-12)
    np.testing.assert_array_equal(own, Z[:, span])
