"""What each of a task's actions measures."""

import numpy as np
from numpy.typing import ArrayLike

from rs_gym.envs.episodes import SKIP
from rs_gym.numerics.jit import Array


class Actions:
    """Action k samples the alternative `measures[k]`, and the action after the last of those stops.

    Attributes:
        stop: the number of the action that stops, which is how many actions measure.
        is_plain: whether there is an action for each alternative, with the same number.
    """

    def __init__(self, measures: ArrayLike, m: int) -> None:
        self.measures = found = np.asarray(measures)
        is_list = found.ndim == 1 and found.size and found.dtype.kind in "iu"
        if not (is_list and found.min() >= 0 and found.max() < m):
            raise ValueError(
                f"`measures` must list an alternative from 0 to {m - 1} for each action, "
                f"not {measures!r:.60}"
            )
        self.stop = len(found)
        self.is_plain = np.array_equal(found, np.arange(m))
        self._alternatives = np.append(found.astype(np.int64), [m, SKIP])  # SKIP is index -1

    def alternatives(self, actions: Array) -> Array:
        """Return the alternative that each action measures: M for a stop, and SKIP for SKIP."""
        return actions if self.is_plain else self._alternatives[actions]

    def measuring(self, alternative: int) -> int:
        """Return the first action that measures this alternative, or raise ValueError."""
        if self.is_plain:
            return alternative
        if alternative not in self.measures:
            raise ValueError(
                f"initial samples need an action that measures alternative {alternative}"
            )
        return int(np.argmax(self.measures == alternative))
