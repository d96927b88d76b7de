"""Draws the README's picture: `python -m examples.overview docs/images/overview.png`."""

import sys
from typing import Any

import gymnasium as gym
import matplotlib.style
from matplotlib.figure import Figure

import baselines
import rs_gym
from examples.optimist import Optimist

BLUE, ORANGE = "#0072B2", "#D55E00"


def draw_belief(axes: Any, env: Any, obs: Any, title: str) -> None:
    belief, chosen = rs_gym.view(env, obs), baselines.KG(env).predict(obs)[0]
    for i, (mean, sd) in enumerate(zip(belief.mean, belief.sd, strict=True)):
        colour = ORANGE if i == chosen and belief.left else BLUE
        axes.errorbar(i, mean, 1.96 * sd, fmt="o", color=colour, capsize=4)
    axes.set_xticks(range(len(belief.count)), [f"{count:.0f}" for count in belief.count])
    axes.set(title=title, xlabel="samples of each alternative", ylim=(-3.3, 3.3))


@matplotlib.style.context("default")
def main(path: str) -> None:
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    early, late, verdict = figure.subplots(1, 3)
    env = gym.make("RankingSelection-v0", n_alternatives=5, budget=20)
    kg, seen = baselines.KG(env), [env.reset(seed=5)[0]]
    for _ in range(20):
        seen.append(env.step(kg.predict(seen[-1])[0])[0])
    draw_belief(early, env, seen[5], "1. A policy picks what to measure")
    draw_belief(late, env, seen[-1], "2. The belief sharpens where it matters")
    early.set_ylabel("mean, with 95% interval")

    agents: dict[str, Any] = {name: baselines.make(name, env) for name in ("equal", "ttts")}
    results = rs_gym.evaluate(env, agents | {"yours": Optimist(env), "kg": kg}, episodes=4000)
    for name in ("equal", "ttts", "yours"):
        gap = results.difference(name, "kg", "expected_loss")
        colour = ORANGE if name == "yours" else BLUE
        verdict.barh(name, gap.mean, 0.6, xerr=gap.half_width, color=colour, capsize=4)
    verdict.set(
        title="3. Many episodes give a verdict", xlabel="loss above the knowledge gradient's"
    )
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
