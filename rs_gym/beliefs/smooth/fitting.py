"""The whole fit of the smooth model to some results. It depends on them alone, in any order."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from rs_gym.beliefs.pooling import reach_of
from rs_gym.beliefs.smooth import chain, estimates, posterior, process
from rs_gym.beliefs.smooth.chain import _P
from rs_gym.beliefs.smooth.estimates import Estimates, Results, Sharing
from rs_gym.beliefs.smooth.positions import Positions
from rs_gym.beliefs.smooth.process import Draw, Rows
from rs_gym.numerics.jit import Array

MOST_ROWS = 400  # alternatives whose results are fitted together
RANK = 64  # factors of the covariance
_CANDIDATES, _ANCHORS = 128, 8  # for those factors; and the most measured, which are among them
_HOPELESS = _P.get("hope", 15.0)  # times as far behind as the best third of the positions are
ENOUGH_TIES = 8  # repeats that all tie, before the results are taken as exact


class Effort(NamedTuple):
    """How many chains there are, their sweeps before the first draw, and their draws."""

    chains: int
    warm_up: int
    draws: int


QUICK, SETTLED = Effort(*_P.get("quick", (1, 4, 6))), Effort(3, 8, 10)


class Fitted(NamedTuple):
    """The means' posterior, whose covariance is diag(own) + loadings loadings'.

    In blocks, that leaves out the doubt which all the means share, since no choice turns on it.

    Attributes:
        noise: each one's variance of a result, apart from its block's effect.
        between: the variance of that effect.
        ends: those (2, M) of each mean's 95% interval, with the doubt that all share.
        risk: what each is expected to lose by being hopeless too. A choice must allow for that,
            though a sample need not fear it.
        hopeless: a mask of those too far behind for the process to follow.
        knee: the mean below which that is so; minus infinity if none is.
    """

    mean: Array
    own: Array
    loadings: Array
    noise: Array
    between: float
    ends: Array
    risk: Array
    hopeless: Array
    knee: float


def less_effects(results: Results, mean: Array, noise: Array, between: float) -> tuple[Array, Array]:
    """Return the results less what the rest of their blocks show of its effect, and their errors."""
    values, own = results.values, noise[results.alternatives]
    if results.blocks is None or not between:
        return values, own
    weights, block = 1.0 / own, np.unique(results.blocks, return_inverse=True)[1]
    pulls = weights * (values - mean[results.alternatives])
    doubt = 1.0 / (1.0 / between + np.maximum(np.bincount(block, weights)[block] - weights, 0.0))
    return values - doubt * (np.bincount(block, pulls)[block] - pulls), own + doubt


class _Fitter:
    """The steps of one fit. The process sees the estimates of `among`, less `origin`, over `unit`."""

    def __init__(
        self, positions: Positions, results: Results, most: float, yes_no: bool, effort: Effort
    ) -> None:
        self.positions, self.most, self.effort = positions, most, effort
        self.cells = results if results.blocks is None else results.as_cells()
        self.counts, self.means, self.squares = estimates.summed_up(self.cells, positions.m)
        self.least = yes_no * estimates.yes_no_squares(self.counts)
        self.among = self._fitted_together()
        self.sharing = Sharing(0.0, 0.0)
        if self.cells.shares_blocks:
            self.sharing = estimates.learn_sharing(positions, self.cells, 2 * effort.warm_up)
        self.profile = self.trend = np.ones(positions.m)

    def _fitted_together(self) -> Array:
        """Return the measured; or of too many, the most measured, a few leaders and some others."""
        measured = np.flatnonzero(self.counts)
        lots = self.positions.lots[measured]
        by_count = np.argsort(-self.counts[measured] - lots)[: MOST_ROWS // 2]
        lots[by_count] += 1.0
        return np.sort(measured[np.argsort(-lots)[:MOST_ROWS]])

    def _estimates(self) -> Estimates:
        among, profile = self.among, self.profile[self.among]
        if any(self.sharing):
            cells = self.cells.those(np.isin(self.cells.alternatives, among))
            found = estimates.in_blocks(self.positions, cells, among, profile, self.sharing, self.most)
        else:
            counts = self.counts[among]
            errors = np.diag(profile * (1.0 / counts - 1.0 / self.most))
            found = Estimates(self.means[among], errors, counts - 1.0, self.squares[among])
        share = found.dof / np.maximum(self.counts[among] - 1.0, 1.0)
        return found._replace(squares=np.maximum(found.squares, share * self.least[among]))

    def _learn_noise(self, dof: Array, squares: Array) -> None:
        """Set each alternative's noise variance, up to a factor, from what `among` show of theirs."""
        among, everyone = self.among, np.arange(self.positions.m)
        trend = estimates.noise_trend(self.positions, among, dof, squares, everyone)
        self.trend = trend / np.exp(np.average(np.log(trend[among]), weights=self.counts[among]))
        self.profile = self.trend.copy()
        self.profile[among] *= estimates.above_trend(dof, squares, self.trend[among])

    def _rows(self, found: Estimates) -> Rows:
        """Return the estimates as the process takes them, and set `origin`, `unit` and `hopeless`.

        One that is far behind, as a run that has diverged is, would swamp the differences that
        matter. So beyond a knee only the log of its distance counts.
        """
        among, told = self.among, found.squares > 0
        if not told.any() and found.dof.sum() >= ENOUGH_TIES:
            told = ~told
        dof, squares = found.dof[told].sum(), (found.squares / self.profile[among])[told].sum()
        depth, order = found.values.max() - found.values, np.argsort(-found.values, kind="stable")
        near = self.positions.correlations(among, among, 0.25 * self.positions.usual_lengths)
        room = np.cumsum(1.0 / near.sum(axis=1)[order])
        third = order[: max(np.searchsorted(room, room[-1] / 3), 2) + 1]
        noise = squares / max(dof, 1.0) * np.median(self.profile[among[third]])
        knee = _HOPELESS * math.hypot(depth[third].max(), noise**0.5) or math.inf
        self.hopeless, self.knee = depth > knee, found.values.max() - knee
        depth[self.hopeless] = knee * (1.0 + np.log1p(np.log(depth[self.hopeless] / knee)))
        slopes = np.where(self.hopeless, depth / (found.values.max() - found.values + 1e-300), 1.0)
        self.unit = math.sqrt(depth.var() + noise / self.counts[among].mean()) or 1.0
        self.origin = found.values.max() - depth.mean()
        errors = found.errors * slopes * slopes[:, None]
        # A noisy alternative may also differ more, so it is not held to its neighbours.
        excess = (self.profile - self.trend)[among] / self.counts[among] * slopes**2
        squares /= self.unit**2
        values, extra = (depth.mean() - depth) / self.unit, excess * squares / max(dof, 1.0)
        return Rows(among, values, errors[None].copy(), dof, squares, extra)

    def draws(self) -> tuple[Rows, list[Draw]]:
        """Learn the noise, and return the rows with the draws that go with them."""
        positions, (chains, warm_up, n) = self.positions, self.effort
        found = self._estimates()
        self._learn_noise(found.dof, found.squares)
        rows = self._rows(found := self._estimates())
        start = (first := chain.Chain(positions, rows)).draws(rows, warm_up)[-1]
        # Where results are not repeated, it is their distances from the curve that show the noise.
        gaps, var = process.surprises(positions, rows, start)
        noise = start.noises[0] * self.profile[self.among]
        share = np.minimum(noise / self.counts[self.among] / var, 1.0) * ~self.hopeless
        shown = share * noise * gaps**2 / var * self.unit**2
        self._learn_noise(found.dof + share, found.squares + shown)
        rows = self._rows(found := self._estimates())
        self.found = found
        # One that is too far from the curve to be one of the crowd keeps more of its own.
        odd = np.maximum(gaps**2 / reach_of(len(gaps)) - var, 0.0)
        rows = rows._replace(extra=rows.extra + odd * _P.get('odd',1))
        drawn = first.draws(rows, warm_up // 2 + n)[-n:]
        for k in range(1, chains):
            drawn += chain.Chain(positions, rows, k).draws(rows, warm_up + n)[-n:]
        return rows, drawn

    def candidates(self, rows: Rows, drawn: list[Draw]) -> Array:
        """Return those whose covariances are worked out, with the most measured first."""
        lots, everyone = self.positions.lots, np.arange(self.positions.m)
        hope = lots
        if self.positions.m > _CANDIDATES:
            pilot = posterior.moments(self.positions, rows, [drawn[0], drawn[-1]], everyone[:0])
            hope = _log_weights(pilot) - np.log(-np.log(lots))  # which makes it a weighted draw
        anchors = self.among[np.argsort(-(self.counts + lots)[self.among])[:_ANCHORS]]
        others = np.argsort(-hope)
        return np.r_[anchors, others[~np.isin(others, anchors)]][:_CANDIDATES]


def _log_weights(found: process.Moments) -> Array:
    """Return how much each mean matters: the less, the more deviations it is behind."""
    var = found.var + found.var[found.mean.argmax()] + 1e-300
    return np.asarray(-3.0 * np.log1p((found.mean.max() - found.mean) ** 2 / (4.0 * var)))


def _take_in(fitted: Fitted, among: Array, values: Array, errors: Array, is_shared: bool) -> None:
    """Update in place with independent estimates of `among`, and the variances of their errors.

    Unless `is_shared`, each tells of its own alternative alone.
    """
    mean, own, loadings = fitted[:3]
    if is_shared:
        weighted = loadings[among].T / (own[among] + errors)
        precision = np.eye(loadings.shape[1]) + weighted @ loadings[among]
        root = np.linalg.cholesky(np.linalg.inv(precision))
        mean += loadings @ (root @ (root.T @ (weighted @ (values - mean[among]))))
        loadings[:] = loadings @ root
    var = own[among] + (not is_shared) * np.square(loadings[among]).sum(axis=1)
    gaps = values - mean[among]
    wider = np.maximum(gaps**2 / reach_of(len(mean)) - var - errors, 0.0)
    kept = errors / (var + wider + errors)
    mean[among] = values - kept * gaps
    loadings[among] *= kept[:, None]
    own[among] = kept**2 * (own[among] + wider) + (1.0 - kept) ** 2 * errors


def fit(positions: Positions, results: Results, most: float, effort: Effort) -> Fitted:
    """Fit the model to at least one result. `most` is how many blocks the means are over."""
    m, yes_no = positions.m, bool(np.isin(np.abs(results.values), (0, 1)).all())
    fitter = _Fitter(positions, results, most, yes_no, effort)
    rows, drawn = fitter.draws()
    some, unit, among = fitter.candidates(rows, drawn), fitter.unit, fitter.among
    found = posterior.moments(positions, rows, drawn, some)
    common = found.var
    if fitter.sharing.effect:
        anchors = min(_ANCHORS, len(among))
        shared = found.cov[:anchors].mean(axis=0)
        shared -= 0.5 * shared[some[:anchors]].mean()
        var = np.maximum(found.var - 2.0 * shared, 0.0)
        found = found._replace(var=var, cov=found.cov - shared - shared[some, None])
    common = unit**2 * (common - found.var)
    own, loadings = posterior.factors(found, some, np.exp(_log_weights(found)[some]), min(m, RANK))
    size = unit**2 * float(np.mean([draw.noises[0] for draw in drawn]))
    fitted = Fitted(
        mean=fitter.origin + unit * found.mean,
        own=unit**2 * own,
        loadings=unit * loadings,
        noise=size * (fitter.profile + _P.get("fn", 0.5) * fitter.sharing.function),
        between=size * fitter.sharing.effect,
        ends=np.empty((2, m)),
        risk=np.zeros(m),
        hopeless=np.isin(np.arange(m), among[fitter.hopeless]),
        knee=fitter.knee if fitter.hopeless.any() else -math.inf,
    )
    if (left_out := ~np.isin(fitter.cells.alternatives, among)).any():
        values, errors = less_effects(fitter.cells, fitted.mean, fitted.noise, fitted.between)
        others, place = np.unique(fitter.cells.alternatives[left_out], return_inverse=True)
        weights = np.bincount(place, 1.0 / errors[left_out])
        means = np.bincount(place, (values / errors)[left_out]) / weights
        _take_in(fitted, others, means, 1.0 / weights, not fitted.between)
    # These are what their own results say: the hopeless, and any that has had every block.
    far, full = fitter.hopeless, fitter.counts >= most
    fitted.mean[among[far]], fitted.mean[full] = fitter.found.values[far], fitter.means[full]
    lone = np.maximum(size * fitter.found.errors.diagonal() - common[among], 0.0)
    fitted.own[among[far]], fitted.own[full] = lone[far], 0.0
    fitted.loadings[fitted.hopeless | full] = 0.0
    var = fitted.own + np.square(fitted.loadings).sum(axis=1)
    whole = np.where(full, 0.0, np.maximum(var + common, 0.0))
    fitted.ends[:] = fitted.mean + np.outer([-1, 1], ndtri(0.975) * np.sqrt(whole))
    if far.any():
        unseen = np.flatnonzero(fitter.counts == 0)
        nearest = positions.correlations(unseen, among[far], positions.usual_lengths).argmax(axis=1)
        drop = np.maximum(fitted.mean[unseen] - fitted.mean[among[far][nearest]], 0.0)
        chance = ndtr((fitter.knee - fitted.mean[unseen]) / np.sqrt(var[unseen] + 1e-300))
        fitted.risk[unseen] = chance * drop
        deepest = np.where(chance > 0.025, fitted.mean[among].min(), np.inf)
        fitted.ends[0, unseen] = np.minimum(fitted.ends[0, unseen], np.minimum(deepest, fitted.mean[unseen] - chance * drop))
    if not np.ptp(results.values):  # nothing says how large any doubt is
        for part in (fitted.own, fitted.loadings, fitted.noise):
            part[:] = 0.0
        fitted.mean[:] = fitted.ends[:] = results.values[0]
        return fitted._replace(between=0.0)
    return fitted
