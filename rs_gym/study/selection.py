"""What the results so far say: the choice, and how sure it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_gym.evaluation.text import table
from rs_gym.numerics.jit import Array
from rs_gym.study.posterior import Posterior

_SHOWN = 50


@dataclass(frozen=True, repr=False)
class Selection:
    """The alternative with the best posterior mean, in the units of the results.

    `prob_best` and `expected_opportunity_cost` are those of `best`; they are None until every
    alternative has its first results. `history` lists (alternative, result) in the order told.
    `stopped_by` is "budget", "confidence" or "cost" once that goal is reached.
    """

    best: Any
    prob_best: float | None
    expected_opportunity_cost: float | None
    rows: list[dict[str, Any]]
    history: list[tuple[Any, float]]
    stopped_by: str | None

    @property
    def samples(self) -> int:
        return len(self.history)

    @property
    def table(self) -> Any:
        """`rows` as a DataFrame, best first: samples, mean, 95% interval, chance of being best."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def __str__(self) -> str:
        widths = [row["high"] - row["low"] for row in self.rows if row["low"] is not None]
        largest = max((abs(row["mean"] or 0.0) for row in self.rows), default=0.0)
        finest = min((width for width in widths if width > 0), default=0.0)
        # Enough digits to show the narrowest interval, however large the means are.
        digits = int(np.clip(np.log10(largest / finest) + 3, 5, 16)) if finest and largest else 6
        cells = [
            [
                row["alternative"],
                row["samples"],
                "" if row["mean"] is None else f"{row['mean']:.{digits}g}",
                ""
                if row["low"] is None
                else f"{row['low']:.{digits}g} to {row['high']:.{digits}g}",
                "too few results" if row["prob_best"] is None else f"{row['prob_best']:.3f}",
            ]
            for row in self.rows[:_SHOWN]
        ]
        lines = [table(["alternative", "results", "mean", "95% interval", "P(best)"], cells)]
        if len(self.rows) > _SHOWN:
            lines.append(f"... and {len(self.rows) - _SHOWN:,} more")
        if self.prob_best is None:
            lines.append("Probabilities are among the alternatives that have enough results.")
        else:
            lines.append(
                f"Best so far: {self.best!r}, with probability {self.prob_best:.3f}; "
                f"expected opportunity cost {self.expected_opportunity_cost:.3g}."
            )
        return "\n".join(lines)

    __repr__ = __str__


def chances(posterior: Posterior) -> Array:
    """The probability of being best among those with enough results; NaN for the others."""
    obs, belief, values = posterior.state(), posterior.belief, posterior.values
    ready = posterior.counts >= posterior.needed
    found = np.full(belief.m, np.nan)
    if ready.all():
        return values.probabilities(obs)[0]
    if ready.sum() > 1:  # only independent beliefs wait for results, and their blocks are alike
        part = obs[0, : belief.width].reshape(-1, belief.m)[:, ready].reshape(1, -1)
        found[ready] = type(values)(type(belief)(int(ready.sum()))).probabilities(part)[0]
    return found


def summarise(
    posterior: Posterior, names: list[Any], history: list[tuple[Any, float]], stopped_by: str | None
) -> Selection:
    obs, belief, counts = posterior.state(), posterior.belief, posterior.counts
    score = np.where(counts >= min(posterior.needed, 1), belief.mean(obs)[0], np.nan)
    mean, chance = posterior.sign * score + 0.0, chances(posterior)
    low, high = np.sort(posterior.sign * np.array(belief.interval(obs))[:, 0] + 0.0, axis=0)
    low[np.isnan(mean)] = high[np.isnan(mean)] = np.nan
    columns = {"mean": mean, "low": low, "high": high, "prob_best": chance}
    rows = [
        {"alternative": names[i], "samples": int(counts[i])}
        | {
            key: None if np.isnan(values[i]) else float(values[i])
            for key, values in columns.items()
        }
        for i in np.argsort(-score, kind="stable")
    ]
    best = None if rows[0]["mean"] is None else rows[0]["alternative"]
    if np.isnan(chance).any():
        return Selection(best, None, None, rows, history, stopped_by)
    cost = float(posterior.values.opportunity_costs(obs)[0])
    return Selection(best, rows[0]["prob_best"], cost, rows, history, stopped_by)
