"""Your own objective: a chain of springs between two walls, with a weight on every link.

    mpiexec -n 4 mpibcd solve --problem examples.own_objective:Chain -o chain.h5 \
        --problem-options size=16 --check-gradient
    mpibcd verify chain.h5

Run these from the project's folder. They take a few seconds.
"""

import numpy as np


class Chain:
    lipschitz = 4.0  # Optional, as are start, pl_constant and minimum.

    def __init__(self, size=12, weight=0.1):
        self.size, self.weight = size, weight

    def value(self, x):
        stretch = np.diff(x, prepend=0, append=0)
        return stretch @ stretch / 2 + self.weight * x.sum()

    def block_gradient(self, x, block):
        return self.weight - np.diff(x, n=2, prepend=0, append=0)[block]
