import rs_gym


def simulate(price, rng):
    return price * rng.poisson(100 - 8 * price)


result = rs_gym.select_best(simulate, [4, 5, 6, 7, 8], budget=100, seed=0)
print(result)
result.best, result.prob_best, result.expected_opportunity_cost, result.warnings
result.table, result.history  # a DataFrame; a list of (alternative, result)

questions = [(a, b) for a in range(2, 22) for b in range(2, 27)]
models = {
    "exact": lambda a, b: a * b,
    "small tables": lambda a, b: a * b if max(a, b) <= 12 else 0,
    "rounds off": lambda a, b: a * b if a * b < 200 else round(a * b, -1),
    "adds": lambda a, b: a + b,
}


def score(model, rng, block):
    a, b = block
    return models[model](a, b) == a * b


result = rs_gym.select_best(score, list(models), blocks=questions, confidence=0.95)
print(result.best, result.samples, "of", len(models) * len(questions))

from concurrent.futures import ThreadPoolExecutor

rs_gym.select_best(simulate, [4, 5, 6, 7, 8], budget=100, workers=4)
with ThreadPoolExecutor(4) as pool:  # or a ProcessPoolExecutor, or a Dask Client
    rs_gym.select_best(simulate, [4, 5, 6, 7, 8], budget=100, executor=pool)

study = rs_gym.Study(["old", "new", "cheap"], budget=30, path="trial.json")
print(study.ask(4))  # several at once; they allow for each other
study.tell("new", 4.2, block="site 3")  # in any order, asked for or not
study.tell("old", [3.9, 4.0], block=["site 3", "site 4"])

study = rs_gym.Study.load("trial.json")  # days later
study.cancel("cheap")  # a result that will not come
study.add("newer")
study.drop("cheap")
study.extend(budget=80)  # the new total
print(study.pending, study.done, study.ask(2, with_block=True))
print(study.result())

import gymnasium as gym

env = gym.make("RankingSelection-v0", data={"a": [1.0, 2.5, 2.0], "b": [2.2, 1.9]}, budget=20)
env = gym.make("OnlineBandit-v0", simulator=lambda i, rng: rng.normal(i), n_alternatives=3)

scores = {"a": [0.9, 0.2, 0.5, 0.7], "b": [0.8, 0.3, 0.3, 0.6], "c": [0.9, 0.1, 0.4, 0.4]}
env = gym.make("RankingSelection-v0", data=scores, paired=True, budget=9)
