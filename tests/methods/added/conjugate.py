"""A direction in one file, with the method that offers it: nonlinear conjugate gradients."""

from mpibcd.methods.lockstep import Lockstep
from mpibcd.solver.searches import search_margins
from mpibcd.solver.solver import Direction, Heading, Solver


class ConjugateGradients(Direction):
    headings = 0

    def __init__(self, problem):
        self.problem, self.last = problem, None

    def heading(self, at):
        dot, move = self.problem.vectors.dot, -at.gradient
        if self.last:
            gradient, earlier = self.last
            move += (
                max(dot(at.gradient, at.gradient - gradient), 0) / dot(gradient, gradient) * earlier
            )
        self.last = at.gradient, move
        ConjugateGradients.headings += 1
        return Heading(move, self.problem.margins(move))


class Conjugate(Lockstep):
    name = "conjugate"

    @classmethod
    def by_rows(cls, settings, shape):
        return False

    def solver(self, problem, at):
        return Solver(problem, ConjugateGradients(problem), search_margins, at)
