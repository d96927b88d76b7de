"""The two sides of a batch of episodes: their whole state, and what an agent may know of it.

Both are plain arrays with a row per episode. The engine owns them, tasks and sources work on
`Episodes`, and observers and agents get `Seen`.
"""

from dataclasses import dataclass

import numpy as np

from rs_gym.numerics.jit import Array

SKIP = -1  # the action of a row that sits a step out
_NONE = np.zeros((0, 0))


@dataclass
class Episodes:
    """All that is so in a batch of episodes, the truth included.

    Attributes:
        obs: the belief after every sample so far, laid out as an observation.
        hidden: what the belief keeps beside that.
        world: the true means, and then whatever else the belief's `sample` needs.
        keys: the root of each episode's random numbers.
        order: which of the user's alternatives stands at each place; empty unless shuffled.
        samples: the latest sample.
        paid: what the task has counted against each episode, such as costs or regret.
        state: the task's own arrays, by name, as its `start` made them.
    """

    obs: Array
    hidden: Array
    world: Array
    keys: Array
    order: Array
    samples: Array
    paid: Array
    state: dict[str, Array]


class Seen:
    """What an agent may know of a batch of episodes. Only a history needs more than `obs`.

    Attributes:
        obs: the belief. It is the live array, so hand out copies.
        last: the last action, or SKIP before the first.
        results: the last sample; or if results come late, `Pending.came`.
        first_samples: those taken at the start, round by round.
    """

    last = results = first_samples = _NONE

    def __init__(self, obs: Array) -> None:
        self.obs = obs
