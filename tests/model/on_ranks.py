"""Run by test_api.py on 3 ranks, in a folder that holds data.npz."""

import numpy as np
import pytest
from mpi4py import MPI
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import mpibcd
from mpibcd.sklearn import LogisticClassifier

world = MPI.COMM_WORLD
X, y = np.load("data.npz").values()
original = X.copy()

result = mpibcd.solve(X, y, output="world.h5", tol=1e-9, precondition="whiten")
assert all((x == result.x).all() for x in world.allgather(result.x))
assert (original == X).all()

# Two groups solve at once, while a message of the caller's waits on the same communicator.
colour = world.rank % 2
part = world.Split(colour)
message = part.isend("mine", (part.rank + 1) % part.size)
mpibcd.solve(X, y, comm=part, l2=(0.1, 10)[colour], output=f"part{colour}.h5", tol=1e-9)
assert part.recv() == "mine"
message.wait()

# A fault on one rank raises on all of them, and they can go on.
with pytest.raises(mpibcd.InputError, match="staleness must be at least 1"):
    mpibcd.solve(X, y, staleness=world.rank)
with pytest.raises(mpibcd.InputError, match="l2 is 0.0 on rank 0 and 1.0 on rank 1"):
    mpibcd.solve(X, y, l2=world.rank)
with pytest.raises(mpibcd.InputError, match="not the same on every rank"):
    mpibcd.solve(X[world.rank :: 3], y[world.rank :: 3])
with pytest.raises(mpibcd.DivergenceError):
    mpibcd.solve(X, y, method="gradient", step=1e6)
for wrong in (MPI.COMM_NULL, "world"):
    with pytest.raises(mpibcd.InputError, match="comm"):
        mpibcd.solve(X, y, comm=wrong)


def search(classifier):
    pipeline = Pipeline([("scale", StandardScaler()), ("fit", classifier)])
    grid = {"fit__C": [0.01, 1.0]}
    found = GridSearchCV(pipeline, grid, cv=2, scoring="neg_log_loss", error_score="raise")
    return found.fit(X, y).cv_results_["mean_test_score"]


expected = search(LogisticRegression(solver="newton-cholesky", tol=1e-12))
np.testing.assert_allclose(search(LogisticClassifier()), expected, atol=1e-5)
if colour == 0:  # rank 1 stays out, so a clone that fell back on all ranks would hang
    found = search(LogisticClassifier(comm=part, method="accelerated"))
    np.testing.assert_allclose(found, expected, atol=1e-5)
