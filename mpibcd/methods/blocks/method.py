"""A method whose agents each update one block from a stale view, in phases."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpibcd.errors import InputError
from mpibcd.methods.base import Method, Shapes
from mpibcd.methods.blocks.safeguard import Safeguard
from mpibcd.methods.blocks.softening import soften, soften_factors
from mpibcd.methods.blocks.update import Block, Pace
from mpibcd.objectives.objective import Vector
from mpibcd.objectives.shard import Point
from mpibcd.objectives.variables import Variables
from mpibcd.parallel.cost import CostModel
from mpibcd.precondition.curvature import margins_at
from mpibcd.precondition.diagonal import deflated, diagonal_scale
from mpibcd.precondition.factors import fit_factors
from mpibcd.precondition.shape import WHITENING_ROWS, Shape
from mpibcd.precondition.subspace import calibrated, rescaled, spanning
from mpibcd.precondition.whitening import transformed, whitener
from mpibcd.settings import Settings


class BlockMethod(Method, ABC):
    """It chooses each phase's variables and pace. Its methods are collective."""

    loop, rewrites = "phases", True
    #: Set while the variables are stretched along a pilot step.
    softness: float | None = None
    #: Roughly the Hessian's norm, if the last change of variables found it.
    curvature = 0.0
    #: Whether that change brought the Hessian near the identity.
    whitened = False

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if settings.l1 and settings.precondition == "whiten":
            raise InputError(
                f"--method {cls.name} cannot whiten under --l1, whose zeros whitening would mix "
                "up: use --precondition diagonal, or --method lockstep"
            )

    @classmethod
    def whitening_sweeps(cls, shape: Shape) -> float:
        return shape.whitening_sweeps()

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """Three parcels from each peer, one to it, and two of its own."""
        return (4 * shape.blocks - 2) * shape.rows // shape.depth * shape.itemsize

    @classmethod
    def state_shapes(cls, size: int, state: Mapping[str, Any]) -> Shapes:
        return {"w": (size,), "velocity": (size,)}

    def advice(self) -> str | None:
        setup, shape = self.setup, self.setup.shape
        if setup.settings.agents or not shape.rows:
            return None
        size = shape.rows, shape.size, shape.entries, shape.itemsize
        return CostModel(*size, whitened=setup.precondition == "whiten").advice(shape.ranks)

    @abstractmethod
    def pace(self, at: Point) -> tuple[Pace | Safeguard, dict[str, Any]]:
        """The pace for a phase that begins `at`, and what the run file should say of it."""

    def change_variables(self, w: Vector, objective: float, tick: int) -> Vector:
        """Precondition for the curvature at `w`, and return that point in the new variables."""
        setup, settings = self.setup, self.setup.settings
        if setup.precondition == "none":
            return w
        shard, grid, seed = setup.linear, setup.grid, settings.seed + tick
        # A fixed step rests on an L that holds everywhere, so its variables come from x = 0.
        margins = margins_at(shard, grid, w * (not self.fixed_step))[1]
        curvatures, x = shard.curvatures(margins, objective), shard.variables.to_user(w)
        # Softening and deflation go with steps of the method's own choosing.
        tunes = not self.fixed_step and settings.step is None and shard.classes == 1
        softens = tunes and shard.loss.softens and not w.any()
        single, shared = shard.with_classes(1), shard.shared(curvatures)
        self.softness, self.curvature = None, 0.0
        if setup.precondition == "factors":
            rival = self.whitening_sweeps(setup.shape) if setup.fallback else None
            model, self.whitened = fit_factors(single, setup.shape, shared, seed, rival)
            if model is None:
                setup.fall_back()
            elif softens and self.whitened:
                setup.shard, self.softness = soften_factors(shard, model)
            else:
                variables = grid.team.broadcast(model.variables(single.ridge))
                # The loss is flatter along x than any model of the columns can tell.
                flat = tunes and w.any()
                single = spanning(single, variables, x)[0] if flat else rescaled(single, variables)
                setup.shard = calibrated(single, shared, single.ridge).with_classes(shard.classes)
        if setup.precondition == "whiten":
            rows, self.whitened = setup.shape.sample_rows(WHITENING_ROWS), True
            change = whitener(single, single.grid, shared, rows, seed)
            self.softness = soften(shard, grid, change) if softens else None
            self._enter(Variables(transform=change))
        elif setup.precondition == "diagonal":
            self.whitened = False
            self._enter(Variables(scale=diagonal_scale(shard, grid, curvatures)))
            if tunes and shard.penalty.smooth:
                shard = setup.linear
                setup.shard, self.curvature = deflated(shard, grid, curvatures, settings.seed)
        return grid.team.broadcast(setup.shard.variables.from_user(x))

    def restore(self, variables: Variables, state: Mapping[str, Any]) -> Block:
        """Enter a checkpoint's `variables`, and return its point in them."""
        self.softness = state.get("softness")
        self._enter(variables)
        return Block(state["w"], state["velocity"])

    def _enter(self, variables: Variables) -> None:
        setup = self.setup
        if variables.transform is not None:
            # The simulator's agents share one process's columns, which must be wholly whitened.
            defer = setup.shape.defers() and setup.grid.offsets == setup.blocks
            single = replace(setup.linear, image=None).with_classes(1)
            single = transformed(single, single.grid, variables.transform, defer)
            setup.shard = single.with_classes(setup.shard.classes)
        elif variables.scale is not None:
            setup.shard = rescaled(setup.linear, variables)
