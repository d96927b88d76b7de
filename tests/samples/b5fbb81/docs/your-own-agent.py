import gymnasium as gym
import numpy as np
import baselines, rs_gym


class Fading(baselines.IndexAgent):
    grid = {"c": [1, 2, 3]}  # what tuning searches

    def __init__(self, env, c=2.0, **common):
        super().__init__(env, **common)
        self.c = c

    def index(self, belief):
        return belief.mean + self.c * belief.sd * np.minimum(belief.left / 5, 1)[:, None]


env = gym.make("CostStopping-v0", cost=0.01, budget=40)
baselines.register("fading", Fading)
found = rs_gym.tune("fading", env, episodes=500)  # or rs_gym.tune(Fading, env)
print(rs_gym.evaluate(env, baselines.make("fading", env, **found), episodes=2000))

env = gym.make("RankingSelection-v0", budget=10, render_mode="ansi")


def reader(obs):  # such as a language model, with the text as its prompt
    return int(env.render().split()[0]) % 10


print(rs_gym.evaluate(env, rs_gym.one_at_a_time(reader), episodes=100))

env = gym.make("RankingSelection-v0", prior_var=[1, 4], budget=1)
obs, info = env.reset(seed=0)
worlds = rs_gym.imagine(env, obs, 10_000, seed=0)
for action in range(2):
    worlds.reset(seed=0)  # the same truths and noise for each action
    print(worlds.step(np.full(10_000, action))[1].mean())

env = gym.make("RankingSelection-v0", budget=10)
stacked = gym.wrappers.FrameStackObservation(env, 2)


def agent(obs):  # (episodes, 2 frames, entries)
    return obs[:, -1, 10:20].argmax(axis=1)


print(rs_gym.evaluate(env, {"mine": (agent, stacked), "kg": baselines.KG(env)}, episodes=500))
