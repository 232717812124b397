"""A few of the fault script's cases: `make faults` runs fifty."""

import pytest
from cluster.faults import Fault, survive

pytestmark = pytest.mark.each_mpi


@pytest.mark.parametrize("fault", [Fault.from_seed(seed) for seed in range(5)], ids=str)
def test_a_solve_recovers(fault, data, path):
    survive(fault, data, path)
