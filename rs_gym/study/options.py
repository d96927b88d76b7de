"""A study's goals and model, and the checks that they go together."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.beliefs.linear import check_features
from rs_gym.checks import Array
from rs_gym.envs.task import MAX_BUDGET
from rs_gym.fitted.smooth.positions import Positions
from rs_gym.fitted.smooth.values import SmoothValues
from rs_gym.information.registry import BELIEFS, settings_of
from rs_gym.study import labelled
from rs_gym.study.names import Labels, blocks_from

PRIOR = ("noise_var", "prior_mean", "prior_var", "prior_cov")
PER_ALTERNATIVE = ("cost", "noise_var", "prior_mean", "prior_var")
# The beliefs that learn their prior, and so take blocks and groups.
_POOLED = (None, "pooled", "beta")
GOALS = ("confidence", "cost", "guarantee")  # what can end a study, besides its budget
PROCEDURES = ("anytime", "kn")


def is_our_smooth(belief: Any) -> bool:
    """Return whether `belief` names the smooth belief, and not a user's that has taken its name."""
    return isinstance(belief, str) and BELIEFS.get(belief) is SmoothValues


@dataclasses.dataclass(frozen=True)
class Options:
    """These are a study's settings, as `Study` describes them.

    Once they are `checked`, numbers per alternative are lists, and each group is a tuple.
    """

    budget: int | None = None
    confidence: float | None = None
    cost: Any = None
    guarantee: float | None = None
    margin: float | None = None
    procedure: str | None = None
    maximize: bool = True
    select: int = 1
    belief: str | None = None
    paired: bool = False
    groups: Any = None
    noise_var: Any = None
    prior_mean: Any = None
    prior_var: Any = None
    prior_cov: Any = None
    features: Any = dataclasses.field(default=None, compare=False)  # an array
    seed: int = 0
    belief_options: dict[str, Any] | None = None
    blocks: Any = None  # `Labels`
    positions: Any = dataclasses.field(default=None, compare=False)  # a list; None if the names are
    # The positions as they were read, if the belief is our smooth one. `checked` sets it.
    located: Positions | None = dataclasses.field(default=None, compare=False)

    @property
    def sign(self) -> float:
        """Return 1 when maximising and -1 when minimising: times this, higher is always better."""
        return 1.0 if self.maximize else -1.0

    @property
    def most_each(self) -> float:
        """Return how many results an alternative can have: one in each of `blocks`, if given."""
        return math.inf if self.blocks is None else len(self.blocks)

    @property
    def prior(self) -> dict[str, Any]:
        """Return those of the prior's settings, with `noise_var`, that were given."""
        return {name: getattr(self, name) for name in PRIOR if getattr(self, name) is not None}

    @property
    def is_poolable(self) -> bool:
        """Return whether the prior is learned from the results, under the model they call for."""
        return self.belief in _POOLED and not self.prior

    @property
    def is_stated(self) -> bool:
        """Return whether the user vouches for the noise, by giving it or a belief of their own."""
        return not (self.is_poolable or self.located or self.belief == "normal_gamma")

    @property
    def has_goal(self) -> bool:
        """Return whether anything other than a budget can end the study."""
        return any(getattr(self, goal) is not None for goal in GOALS)

    @property
    def may_drift(self) -> bool:
        """Return whether a trend is looked for. A given cell has one value, so it cannot drift.

        Taking one out may leave results that a belief of yes and no, or a user's, cannot take.
        """
        is_normal = bool(self.prior) and self.belief in (None, "linear")
        return (is_normal or not self.is_stated) and self.blocks is None and self.belief != "beta"

    def in_units_of(self, unit: float) -> "Options":
        """Return a copy for results that are divided by `unit`."""
        if unit == 1.0:
            return self
        sized = {
            name: (np.minimum(own, checks.MAX_MEAN * unit) / unit).tolist()
            for name in ("cost", "margin")
            if (own := getattr(self, name))
        }
        return dataclasses.replace(self, **sized)

    def checked(self, names: Labels) -> "Options":
        """Return a copy with plain values in the order of `names`, or raise ValueError."""
        found: dict[str, Any] = {"select": checks.whole_number("select", self.select, 1)}
        of_prior = names
        if self.features is not None:
            rows = labelled.rows("features", self.features, names)
            found["features"], found["belief"] = check_features(rows), self.belief or "linear"
            of_prior = Labels(getattr(rows, "columns", range(found["features"].shape[1])))
        for name in PER_ALTERNATIVE:
            labels = of_prior if name.startswith("prior") else names
            found[name] = labelled.numbers(name, getattr(self, name), labels)
        found["prior_cov"] = labelled.covariance(self.prior_cov, of_prior)
        if self.groups is not None:
            found["groups"] = labelled.groups(self.groups, names)
        if self.positions is not None:
            found["positions"] = labelled.positions(self.positions, names)
            found["belief"] = self.belief or "smooth"
        if is_our_smooth(found.get("belief", self.belief)):
            found["located"] = Positions(found.get("positions", names))
        if not isinstance(given := self.belief_options or {}, Mapping):
            raise ValueError(f"belief_options must be a dict of its settings, not {given!r:.60}")
        in_order = {name: labelled.in_order(name, value, names) for name, value in given.items()}
        found["belief_options"] = storage.plain(in_order) or None
        found["seed"] = checks.whole_number("seed", self.seed, 0)
        for name in ("maximize", "paired"):
            found[name] = checks.flag(name, getattr(self, name))
        if self.blocks is not None:
            found["blocks"], found["paired"] = blocks_from(self.blocks), True
        if self.budget is not None:
            found["budget"] = checks.whole_number("budget", self.budget, 1, MAX_BUDGET)
        for name in ("confidence", "guarantee"):
            if getattr(self, name) is not None:
                found[name] = checks.positive(name, getattr(self, name), 1.0)
                if found[name] == 1.0:
                    raise ValueError(f"{name} must be below 1")
        if self.margin is not None:
            found["margin"] = checks.number("margin", self.margin, 0.0, checks.MAX_MEAN)
        options = dataclasses.replace(self, **found)
        options._check_guarantee()
        options._check_belief()
        return options

    def _check_guarantee(self) -> None:
        if self.guarantee is None:
            if self.margin is not None or self.procedure is not None:
                raise ValueError("margin and procedure go with guarantee, such as guarantee=0.95")
        elif self.located:
            raise ValueError(
                "a guarantee holds whatever the truth, so it cannot rest on smoothness: give a "
                "confidence, or leave the smooth belief out"
            )
        elif self.confidence is not None or self.cost is not None:
            raise ValueError("a confidence or a cost could stop short of the guarantee: give one")
        elif self.select > 1:
            raise ValueError("a guarantee is for the best one: with select, give a confidence")
        elif self.guarantee <= 0.5:
            raise ValueError("guarantee must be above 0.5")
        elif checks.one_of("procedure", self.procedure or "anytime", PROCEDURES) == "kn":
            checks.positive("with KN, margin", self.margin or 0.0)
            if self.blocks is not None:
                raise ValueError(
                    "KN needs blocks without end: with given ones, leave procedure out"
                )

    def _check_belief(self) -> None:
        if self.positions is not None and not self.located:
            raise ValueError(f'positions need rs-gym\'s belief="smooth", not "{self.belief}"')
        if self.located and self.groups:
            raise ValueError("a smooth study has no groups: make them a column of its positions")
        if self.belief == "linear" or self.features is not None:
            has_spread = self.prior.keys() & {"prior_var", "prior_cov"}
            if self.features is None or self.noise_var is None or not has_spread:
                raise ValueError("a linear belief needs features, noise_var, and prior_var")
            checks.one_of("belief for features", self.belief, ["linear"])
        elif self.belief is not None:
            if not BELIEFS[checks.one_of("belief", self.belief, BELIEFS)].belief_type.suits_studies:
                raise checks.NotApplicable(
                    f"the {self.belief} belief is for environments alone: a study's confidence "
                    "cannot rest on it"
                )
            if self.prior and (self.located or self.belief in (*_POOLED, "normal_gamma")):
                raise ValueError(f"give belief or {next(iter(self.prior))}, not both")
        own = settings_of(BELIEFS[self.belief]) if self.belief and self.is_stated else ()
        for name in self.belief_options or ():
            not_ours = {*PRIOR, "features", "truth", "true_noise_var"}
            checks.one_of("key of belief_options", name, (x for x in own if x not in not_ours))
        if self.blocks is not None:
            self.check_poolable("blocks need")
        if self.paired or self.groups:
            self.check_poolable("paired=True needs" if self.paired else "groups need")

    def check_poolable(self, what_needs: str) -> None:
        """Raise ValueError unless the prior is learned. `what_needs` begins the message."""
        if not (self.is_poolable or self.located):
            has = next(iter(self.prior), f'belief="{self.belief}"')
            raise ValueError(f"{what_needs} the pooled belief, and this study has {has}")

    def levels(self) -> list[Array]:
        """Return the alternatives' group numbers at each level of nesting, outermost first.

        The same label under two different parents makes two groups.
        """
        found = []
        for depth in range(len(self.groups[0]) if self.groups else 0):
            seen = Labels()
            found.append(np.array([seen.number(group[: depth + 1]) for group in self.groups]))
        return found

    def with_another(self, given: dict[str, Any]) -> "Options":
        """Return a copy with the settings of one more alternative, which it pops from `given`.

        The copy must still be `checked`. Raises ValueError if a setting is lacking or out of place.
        """
        changes: dict[str, Any] = {}
        own: tuple[str, ...] = (*PER_ALTERNATIVE, "groups", "prior_cov")
        if self.features is not None:  # the prior is then the coefficients'
            own, row = ("cost", "noise_var"), checks.results("features", given.pop("features", ()))
            if row.shape != self.features.shape[1:]:
                raise ValueError(f"give the new one's {self.features.shape[1]} features")
            changes["features"] = np.vstack([self.features, row])
        if (position := given.pop("position", None)) is not None or self.positions is not None:
            if self.positions is None:
                raise ValueError("this study was given no positions, so the new one takes none")
            if position is None:
                raise ValueError(
                    "each alternative of this study has a position: give the new one's"
                )
            changes["positions"] = [*self.positions, position]
        for name in own:
            key, known = name.replace("groups", "group"), getattr(self, name)
            value = given.pop(key, None)
            if not isinstance(known, list):
                if value is not None and value != known:
                    raise ValueError(f"this study has no {key} for each alternative")
            elif value is None:
                raise ValueError(f"each alternative of this study has a {key}: give the new one's")
            elif name != "prior_cov":
                changes[name] = [*known, value]
            elif (row := checks.array(name, value, -np.inf, np.inf)).shape == (len(known) + 1,):
                changes[name] = [[*old, new] for old, new in zip(known, row, strict=False)] + [row]
            else:
                raise ValueError(
                    "prior_cov must be its covariance with each, and then its variance"
                )
        if given:
            raise checks.unknown(
                "setting", next(iter(given)), (*PER_ALTERNATIVE, "group", "prior_cov", "position")
            )
        return dataclasses.replace(self, **changes)
