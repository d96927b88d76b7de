"""The belief of an environment whose alternatives all take a table's blocks in one order."""

import math

import numpy as np

from rs_gym.beliefs.base import Belief, Drawn
from rs_gym.beliefs.state import COUNT, EXTRA, LEFT, NOISE, SD
from rs_gym.envs.episodes import Episodes
from rs_gym.envs.sources import Source
from rs_gym.fitted.blocks import additive
from rs_gym.fitted.blocks.additive import ALTERNATIVE, BLOCK, SHARE, VALUE
from rs_gym.fitted.pooled import FIRST_SAMPLES, Pooled, PooledValues
from rs_gym.numerics import random
from rs_gym.numerics.jit import Array, kernel

# The rows of `hidden`, after those of the cells. OF_EACH has M levels, M noise variances and M
# totals of the results. NUMBERS has the entries that are named next.
EFFECTS, OF_EACH, NUMBERS = range(4, 7)
SIZE, BLOCKS, IS_DUE, BETWEEN, FITTED = range(5)  # FITTED is how many blocks have an effect
_RESULTS_PER_FIT = 32  # the model is fitted anew before the results grow by a sixteenth


@kernel
def _refit(
    state: Array, hidden: Array, due: Array, seen: Array, floors: Array, blocks: float
) -> None:
    """Overwrite the rows `due` of `state` and `hidden` with a new fit.

    For each of those, `seen` is its number of blocks so far, and `floors` has M least noises.
    """
    m = floors.shape[1]
    posterior = np.empty((3, m))
    for n, b in enumerate(due):
        row, kept, numbers, used = state[b], hidden[b], hidden[b, NUMBERS], int(seen[n])
        cells = kept[:EFFECTS, : int(numbers[SIZE])].copy()
        own, shared = np.zeros((7, m)), np.empty((3, used))
        for i in range(m):
            own[additive.LEAST, i] = floors[n, i]
        numbers[BETWEEN] = additive.fit(cells, own, shared)
        numbers[IS_DUE], numbers[FITTED] = 0.0, used
        additive.write_posterior(cells, own, shared, blocks, posterior)
        for i in range(m):
            row[i], row[SD * m + i] = posterior[0, i], posterior[1, i]
            row[NOISE * m + i], row[EXTRA * m + i] = posterior[2, i], own[additive.DOF, i]
            kept[OF_EACH, i], kept[OF_EACH, m + i] = own[additive.LEVEL, i], own[additive.NOISE, i]
        for k in range(used):
            kept[EFFECTS, k] = shared[additive.EFFECT, k]


class Paired(Pooled):
    """The `additive` model of a table with so many blocks, laid out as the pooled belief is.

    An alternative's k-th sample is in block k. Once it has seen them all its mean is known, and
    further samples change nothing. Between fits, a sample moves its own alternative's mean alone.

    Args:
        blocks: how many the table has.
        budget: the most samples in an episode.
        yes_no: whether the table is all 0 or 1, which puts a floor under the noise.
    """

    def __init__(self, m: int, blocks: int = 0, budget: int = 0, yes_no: bool = False) -> None:
        super().__init__(m)
        self.blocks, self.yes_no = blocks, yes_no
        self._shape = NUMBERS + 1, max(min(budget, m * blocks), 3 * m)
        self.hidden_size = math.prod(self._shape)

    def sized_for(self, budget: int, blocks: float, yes_no: bool) -> "Paired":
        return Paired(self.m, int(blocks), budget, yes_no)

    def imagined_source(self) -> Source:
        return _ImaginedBlocks(self)

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        hidden = np.zeros((len(state), *self._shape))
        hidden[:, NUMBERS, BLOCKS] = self.blocks
        return hidden

    @staticmethod
    @kernel
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        """Keep the sample as a cell; then ask `settle` for a fit, or else move i's mean."""
        row, kept, numbers = state[b], hidden[b], hidden[b, NUMBERS]
        count, size, is_last = row[COUNT * m + i], int(numbers[SIZE]), row[LEFT] == 1.0
        if count < numbers[BLOCKS]:
            kept[ALTERNATIVE, size], kept[BLOCK, size] = i, count
            kept[VALUE, size], kept[SHARE, size] = sample, 1.0
            kept[OF_EACH, 2 * m + i] += sample
            numbers[SIZE] = size = size + 1
        elif not is_last:
            return
        period = 1
        while period * _RESULTS_PER_FIT <= size:
            period *= 2
        if size < FIRST_SAMPLES * m:  # first samples go in turn, and are not shown
            return
        if size % period == 0 or is_last or count + 1.0 >= numbers[BLOCKS] or not numbers[FITTED]:
            numbers[IS_DUE] = 1.0
            return
        var, unseen = row[SD * m + i] ** 2, 1.0 - count / numbers[BLOCKS]
        noise = row[NOISE * m + i] ** 2
        if count >= numbers[FITTED]:
            noise += unseen * unseen * numbers[BETWEEN]
        gain = var / (var + noise)
        step = gain * unseen * (sample - kept[EFFECTS, int(count)] - kept[OF_EACH, i])
        row[i] += step
        kept[OF_EACH, i] += step
        row[SD * m + i] *= math.sqrt(1.0 - gain)

    def settle(self, state: Array, hidden: Array) -> None:
        """Fit the model anew in the rows where that is due."""
        due = np.flatnonzero(hidden[:, NUMBERS, IS_DUE])
        if due.size:
            counts = np.minimum(self.count(state)[due], self.blocks)
            floors = self.yes_no * additive.yes_no_floor(counts)
            _refit(state, hidden, due, counts.max(axis=1), floors, self.blocks)

    def observe(self, state: Array, hidden: Array, measured: Array, samples: Array) -> None:
        super(Pooled, self).observe(state, hidden, measured, samples)

    def imagined_samples(
        self, hidden: Array, truth: Array, places: Array, counts: Array, z: Array
    ) -> Array:
        """Return each row's next sample, in a table whose unseen cells make `truth` its mean.

        `z` (2, rows) has standard normals: one of the block's, and one of the cell's own.
        """
        rows, m, left = np.arange(len(hidden)), self.m, np.maximum(self.blocks - counts, 1.0)
        later = np.where(np.arange(hidden.shape[2]) >= counts[:, None], hidden[:, EFFECTS], 0.0)
        effect = later[rows, np.minimum(counts, later.shape[1] - 1).astype(np.int64)]
        between = hidden[:, NUMBERS, BETWEEN] * (counts >= hidden[:, NUMBERS, FITTED])
        noise = np.sqrt(between) * z[0] + np.sqrt(hidden[rows, OF_EACH, m + places]) * z[1]
        rest = self.blocks * truth - hidden[rows, OF_EACH, 2 * m + places] - later.sum(axis=1)
        sample = rest / left + effect + noise * np.sqrt(1.0 - 1.0 / left)
        return np.where(counts < self.blocks, sample, truth)


class PairedValues(PooledValues):
    """The values of information of a paired table, which treat its last fit as settled."""

    belief_type = Paired


class _ImaginedBlocks(Source):
    """The unseen cells of a table, drawn from the paired belief's own model."""

    is_real = False

    def __init__(self, belief: Paired) -> None:
        self.belief, self.most_each = belief, belief.blocks

    def sample(
        self, belief: Belief, episodes: Episodes, rows: Array, places: Array, keys: Array
    ) -> Array:
        counts, truth = belief.count(episodes.obs)[rows, places], episodes.world[rows, places]
        streams = random.fork_each(episodes.keys[rows], random.BLOCKS)
        of_blocks = random.numbered_keys(streams, counts.astype(np.int64))
        z = np.array([random.normals(own, 0, 1)[:, 0] for own in (of_blocks, keys)])
        return self.belief.imagined_samples(episodes.hidden[rows], truth, places, counts, z)
