"""Guess the first point from samples of the rows, on which an iteration costs little."""

from mpibcd.objectives.objective import Vector
from mpibcd.precondition.shape import Shape
from mpibcd.solver.crew.problem import CrewProblem
from mpibcd.solver.solver import Solver

#: The samples, as shares of the rows, in turn.
_SAMPLES = (0.1, 0.3)
#: The iterations on the first sample, which starts from nothing, and on each later one.
_FIRST_STEPS, _LATER_STEPS = 5, 2
#: A sample of fewer rows a feature fits its own noise, and misleads.
_LEAST_ROWS = 20
#: With fewer entries a rank, the added rounds of messages outlast the sweeps that they save.
_LEAST_ENTRIES = 8_000_000


def warm_up(problem: CrewProblem, solver: Solver, shape: Shape, ranks: int) -> Vector | None:
    """A point near the optimum, or None if the rows are too few. The direction learns too."""
    x, steps = None, _FIRST_STEPS
    for share in _SAMPLES if shape.entries >= _LEAST_ENTRIES * ranks else ():
        if share * shape.rows >= _LEAST_ROWS * shape.size:
            with problem.sampled(share) as sampled:
                at = sampled.evaluate(solver.at.x if x is None else x, everyone=False)
                inner = Solver(sampled, solver.direction, solver.search, at)
                for _ in range(steps):
                    if not inner.step().distance:
                        break
                x, steps = inner.at.x, _LATER_STEPS
    return x
