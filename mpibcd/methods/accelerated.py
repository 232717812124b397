"""`accelerated`: Algorithm 1 in preconditioned variables, with safeguarded momentum."""

from collections.abc import Mapping
from typing import Any

from mpibcd.methods.base import Shapes
from mpibcd.methods.blocks.method import BlockMethod
from mpibcd.methods.blocks.safeguard import Safeguard
from mpibcd.objectives.shard import Point
from mpibcd.precondition.curvature import greatest_curvature
from mpibcd.precondition.shape import Shape
from mpibcd.registry import METHODS


@METHODS.register
class Accelerated(BlockMethod):
    """A `Safeguard` sets the pace from the true state."""

    name, momentum = "accelerated", True

    @classmethod
    def memory(cls, shape: Shape, whitens: bool) -> int:
        """With factors, blocks travel too."""
        return super().memory(shape, whitens) + (0 if whitens else 8 * 8 * shape.size)

    @classmethod
    def state_shapes(cls, size: int, state: Mapping[str, Any]) -> Shapes:
        return super().state_shapes(size, state) | {"safeguard": (None,)}

    def advice(self) -> str | None:
        if self.setup.shard.classes > 2 and self.setup.grid.offsets == self.setup.blocks:
            return "with many classes, --method lockstep is usually several times faster"
        slow = (
            self.setup.precondition == "diagonal" and self.setup.grid.offsets == self.setup.blocks
        )
        other = "without whitening, --method lockstep is usually several times faster" * slow
        return "; ".join(filter(None, (super().advice(), other)))

    def pace(self, at: Point) -> tuple[Safeguard, dict[str, Any]]:
        setup, settings = self.setup, self.setup.settings
        # One whitening cannot suit every class, so momentum must do the rest.
        whitened = self.whitened and setup.shard.classes == 1
        if not (curvature := 1.0 if whitened else self.curvature):
            curvature = greatest_curvature(setup.shard, setup.grid, at, False, settings.seed)
        softens = whitened and setup.linear.loss.softens and not at.w.any()
        guard = Safeguard.starting(whitened, softens, curvature, settings.step, settings.momentum)
        return guard, {"step": guard.pace.step}
