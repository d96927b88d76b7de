"""The sentences of `Selection.warnings` and `Selection.notes`."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, fdtrc

from rs_gym.fitted.blocks import additive
from rs_gym.fitted.blocks.cells import Fit, parts_of
from rs_gym.fitted.smooth.columns import are_settings
from rs_gym.information.correct_selection.monte_carlo import Prospects
from rs_gym.numerics.jit import Array
from rs_gym.study.goals.guarantee import against_kn
from rs_gym.study.inference import diagnostics
from rs_gym.study.inference.smooth import SmoothModel
from rs_gym.study.options import is_our_smooth
from rs_gym.study.planning.planner import Planner

_BOLD, _FEW = 0.9, 5  # a claimed probability that is not to be trusted on fewer results
_SURPRISE = 1e-4  # the chance of so much noise, at which the noise that was given is doubted
_FAR = 6.0  # deviations of the blocks' effects


def _listed(planner: Planner, mask: Array) -> str:
    """Return the names of the first three alternatives in the mask, and how many more it has."""
    names = [repr(planner.ledger.names[i]) for i in np.flatnonzero(mask)]
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _smooth_warnings(planner: Planner, model: SmoothModel) -> Iterator[str]:
    if not planner.all_ready:
        return
    tally, blocks = planner.tally, model.results.blocks
    chosen = model.picked(planner.state(settled=True))
    if (unseen := chosen & (tally.counts == 0)).any():
        yield f"The choice of {_listed(planner, unseen)} rests on its neighbours alone: measure it."
    if model.fitted.hopeless.any():
        yield (
            f"The results of {_listed(planner, model.fitted.hopeless)} are too far behind for the "
            "curve to follow, so the estimates near them are rough. If such results come only at "
            "times, they may come at the best too, and these figures are too sure."
        )
    if blocks is not None and (n := len(np.unique(blocks))) < min(_FEW, planner.options.most_each):
        yield (
            f"The results are in only {n} block(s), so the curve may be that of their luck. "
            "Measure in others too."
        )


def _if_exact(planner: Planner, obs: Array) -> Iterator[str]:
    """Yield a warning if what the choice rests on has been repeated, and has never varied."""
    first, tally = planner.compared(obs)
    is_alike = (tally.never_varied & (tally.counts < planner.options.most_each)).any()
    if is_alike and not tally.unseen_variance.any():
        what = "give the same result in every repeat"
        what = what if tally.counts[first] else "differ by the same amount in every block"
        yield f"The alternatives {what}, so the figures do not allow for a rare exception."


def _model_warnings(planner: Planner, found: Prospects | None) -> Iterator[str]:
    model, tally = planner.model, planner.tally
    if planner.options.is_stated:
        noise, dof = model.belief.noise(model.state())[0], np.maximum(tally.counts - 1, 0)
        with np.errstate(all="ignore"):
            ratio = np.where(tally.squares > 0, tally.squares / noise**2, 0.0).sum()
        if dof.any() and chdtrc(dof.sum(), ratio) < _SURPRISE:
            what = "noise_var" if planner.options.prior else f"the {model.belief.name} belief"
            yield f"The results vary more than {what} allows, so these figures are too sure."
    elif tally.all_alike and planner.ready.any():
        result = tally.sign * tally.means[tally.counts.argmax()] * planner.unit + 0.0
        yield f"Every result is {result:g}, so nothing tells them apart yet."
    if isinstance(model, SmoothModel):
        yield from _smooth_warnings(planner, model)
    if planner.drift.trend:
        yield (
            "The results drift over their order. What all the alternatives share of that is taken "
            "out, so the estimates are of the means at the average time, and any guarantee is "
            "approximate. If they were measured in another order, tell each one's together."
        )
    if found is None:
        return
    obs = planner.state(settled=True)
    is_fitted = not (planner.options.is_stated or planner.yes_no)  # the size of the noise
    if is_fitted and not tally.all_alike:
        yield from _if_exact(planner, obs)
    if (skewed := diagnostics.skewed(planner)).any():
        yield (
            f"The results of {_listed(planner, skewed)} are skewed, and too few for that: rare "
            "large ones could change the ranking, and these figures may be too sure."
        )
    edge = planner.on_the_edge(obs) & planner.ranked
    enough = np.minimum(diagnostics.most_needed(planner, obs, edge), _FEW)
    few = edge & (diagnostics.independent_counts(planner) < enough)
    if is_fitted and few.any() and found.all_right[0] >= _BOLD:
        yield (
            f"With so few results of {_listed(planner, few)}, these figures hold only if the noise "
            "is close to normal."
        )


def _unlinked(planner: Planner, fit: Fit) -> Array:
    """Return a mask of those that no chain of shared blocks links to the most measured one."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    m, size, counts = planner.m, planner.m + fit.shared.shape[1], planner.tally.counts
    links = coo_array((np.ones(len(fit.blocks)), (fit.alternatives, m + fit.blocks)), (size, size))
    part = csgraph.connected_components(links, directed=False)[1][:m]
    return (counts > 0) & (part != part[counts.argmax()])


def _overwhelming(planner: Planner, fit: Fit) -> str | None:
    """Return the name of a block whose differences outweigh the others' beyond chance, if any."""
    blocks, values = fit.blocks, fit.cells[additive.VALUE]
    sizes = np.bincount(blocks)
    means, dof = np.bincount(blocks, values) / np.maximum(sizes, 1), np.maximum(sizes - 1, 0)
    squares = np.bincount(blocks, (values - means[blocks]) ** 2)
    top = int(squares.argmax())
    rest, rest_dof = np.delete(squares, top).sum(), dof.sum() - dof[top]
    if not (squares[top] > rest > 0.0) or planner.yes_no:
        return None
    if fdtrc(dof[top], rest_dof, squares[top] / dof[top] * rest_dof / rest) > _SURPRISE / len(dof):
        return None
    label = planner.ledger.blocks[top]
    return repr(label if fit.outer is None else parts_of(label)[: fit.outer + 1][-1])


def _lone_outliers(fit: Fit) -> Array:
    """Return the cells that are alone in a block whose effect is far beyond the shared ones'."""
    members, effects = np.bincount(fit.blocks), fit.shared[additive.EFFECT]
    if len(usual := effects[members > 1]) < _FEW:
        return np.zeros(0, np.int64)
    z_squared = (effects[fit.blocks] - usual.mean()) ** 2 / (usual.var() + 1.0 / fit.weights)
    return np.flatnonzero((members[fit.blocks] == 1) & (z_squared > _FAR**2))


def _block_warnings(planner: Planner) -> Iterator[str]:
    if (planner.ranked != planner.active).any() or (fit := planner.model.fit) is None:
        return
    if fit.is_one_block:
        yield "Each alternative's results are all in one block, so these figures are of that alone."
    elif (
        not planner.model.has_own_blocks(planner.tally) and (apart := _unlinked(planner, fit)).any()
    ):
        yield (
            f"No shared blocks link {_listed(planner, apart)} to the others, so their differences "
            "may be those of their blocks."
        )
    if block := _overwhelming(planner, fit):
        yield (
            f"The differences in the block {block} outweigh those in all the others together, so "
            "it decides the ranking. If blocks are on unlike scales, put them on one first."
        )
    if (lone := _lone_outliers(fit)).size:
        names = _listed(planner, planner.mask(fit.alternatives[lone]))
        yield (
            f"Some results of {names} are far from the rest, in blocks that no rival has. That is "
            "put down to those blocks. Measure a rival there, since the ranking could change."
        )


def _goal_warnings(planner: Planner, stopped_by: str | None) -> Iterator[str]:
    options, waiting = planner.options, planner.goal_status().waiting
    if options.guarantee and stopped_by not in ("guarantee", "complete"):
        ending = {None: " yet.", "budget": ": the budget ended first."}
        yield "Nothing is guaranteed" + ending.get(stopped_by, ".")
    if options.procedure == "kn":
        yield from against_kn(planner.ledger, planner.tally)
    if waiting is not None and options.has_goal:
        yield (
            f"The goal is not taken as reached: the results of {_listed(planner, waiting)} are too "
            "few, too skewed or too alike to be sure of these figures."
        )


def _failure_warnings(planner: Planner) -> Iterator[str]:
    ledger = planner.ledger
    skipped = Counter(failure.alternative for failure in ledger.failures if failure.skipped)
    if skipped:
        last = next(failure.message for failure in reversed(ledger.failures) if failure.skipped)
        yield (
            f"{skipped.total():,} simulation(s) failed and were skipped, so the means rest on the "
            f"runs that worked. The last: {last}"
        )
    if given_up := [i for i in ledger.given_up() if planner.active[i]]:
        names = _listed(planner, planner.mask(given_up))
        yield f"Measured no more after failing again and again, but still in the running: {names}."
    if failed := [i for i, by_failing in ledger.dropped.items() if by_failing]:
        yield f"Dropped after failing again and again: {_listed(planner, planner.mask(failed))}."
    if (shunned := ~planner.active & ~planner.mask(ledger.dropped)).any():
        yield f"Left out untried, since their nearest neighbours fail: {_listed(planner, shunned)}."


def cautions(planner: Planner, found: Prospects | None, stop: str | None) -> list[str]:
    """Return the warnings on the study's goal, model, blocks and failures.

    `found` holds the prospects of the alternatives that have a posterior, or is None if none has.
    `stop` names any goal that is reached.
    """
    return [
        *_goal_warnings(planner, stop),
        *_model_warnings(planner, found),
        *_block_warnings(planner),
        *_failure_warnings(planner),
    ]


def notes(planner: Planner) -> list[str]:
    """Return how a smooth study read its positions; or for another, that it could be smooth."""
    options, names = planner.options, planner.ledger.names
    if options.located:
        unseen = np.count_nonzero(planner.active & (planner.tally.counts == 0))
        judged = bool(unseen) * (
            f" {unseen:,} with no results are judged by their neighbours, so the figures do not "
            "allow for a narrow peak among them."
        )
        if more := int(planner.lacking(planner.tally.counts).sum()):
            judged = f" The first fit needs {more} more result(s), spread out."
        return [f"Positions: {options.located}.{judged}"]
    is_plain = options.is_poolable and not (options.belief or options.groups or options.guarantee)
    if is_plain and not names.are_counted and is_our_smooth("smooth") and are_settings(names):
        return [
            'These look like settings. If neighbours are alike, belief="smooth" needs fewer '
            "samples."
        ]
    return []
