import itertools
import math

import rs_gym


def score(setting, rng):
    rate, depth = setting
    return rng.normal(-((math.log10(rate) + 2) ** 2) - 0.05 * (depth - 6) ** 2, 0.3)


grid = list(itertools.product([1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1], range(1, 13)))
result = rs_gym.select_best(score, grid, belief="smooth", budget=60)
print(result.best, result.expected_opportunity_cost, result.notes)

study = rs_gym.Study(["low", "usual", "high"], positions=[5, 20, 80], path="doses.json")
study.add("higher", position=160)
print(study.ask(4))  # the first ones are spread out

import gymnasium as gym

env = gym.make("RankingSelection-v0", positions=grid, budget=40, round_size=5)
