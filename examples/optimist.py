"""A rule to copy: `rs-gym compare --agents examples.optimist:Optimist:tuned,kg,ttts`."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike

import baselines


class Optimist(baselines.IndexAgent):
    """Measure whichever might turn out best: the highest mean plus `c` deviations."""

    grid: ClassVar[dict[str, list[float]]] = {"c": [0.5, 1, 1.5, 2, 3, 4, 6]}  # what tuning tries

    def __init__(self, env: Any, c: float = 2.0, **common: Any) -> None:
        super().__init__(env, **common)
        self.c = c

    def index(self, belief: Any) -> ArrayLike:
        return belief.mean + self.c * belief.sd
