"""Pictures of a belief: each alternative's mean, 95% interval and sample count."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.task import Task
from rs_gym.numerics.jit import Array

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}
_MOST = 40  # alternatives shown


def check_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.one_of("render_mode", mode, METADATA["render_modes"])


def render(task: Task, obs: Array, mode: str | None) -> Any:
    """Text or an image of one observation; of many alternatives, the highest means."""
    if mode is None:
        return None
    belief = task.belief
    shown = np.sort(np.argsort(-belief.mean(obs), kind="stable")[:_MOST])
    mean, count = belief.mean(obs)[shown], belief.count(obs)[shown]
    low, high = (end[shown] for end in belief.interval(obs))
    title = f"{obs[TAKEN]:.0f} samples taken, {obs[LEFT]:.0f} left"
    if len(shown) < task.m:
        title += f"; the best {len(shown)} of {task.m}"
    if mode == "rgb_array":
        return _image(title, shown, mean, np.abs([mean - low, high - mean]), count)
    lines = [title, f"{'alternative':>11} {'mean':>11}  {'95% interval':^24} {'samples':>7}"]
    for k, i in enumerate(shown):
        interval = f"[{low[k]:.4g}, {high[k]:.4g}]"
        mark = " *" if k == mean.argmax() else ""
        lines.append(f"{i:>11} {mean[k]:>11.4g}  {interval:^24} {count[k]:>7.0f}{mark}")
    return "\n".join(lines) + "\n"


def _image(title: str, shown: Array, mean: Array, arms: Array, count: Array) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    canvas = FigureCanvasAgg(figure)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    places, best = np.arange(len(shown)), int(mean.argmax())
    top.errorbar(places, mean, arms, fmt="o", color="#0072B2", capsize=3)
    top.errorbar(best, mean[best], arms[:, [best]], fmt="D", color="#D55E00", capsize=3)
    top.set(title=title, ylabel="mean and 95% interval")
    bottom.bar(places, count, color="#0072B2")
    bottom.set(xlabel="alternative", ylabel="samples", ylim=(0, max(count.max(), 1) * 1.1))
    bottom.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    bottom.set_xticks(places, [str(i) for i in shown], rotation=90 * (len(shown) > 20))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
