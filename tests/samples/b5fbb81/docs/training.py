import gymnasium as gym
import baselines, rs_gym

env = gym.make("RankingSelection-v0", budget=10)
curve = rs_gym.learning.train(env, "runs/short", steps=25_000, seed=0)
policy = baselines.make("learned", env, path="runs/short")

from stable_baselines3 import A2C
from rs_gym.learning import SetPolicy, make_vec_env, save_policy

settings = {"budget": 10, "reward": "expected"}
ranked = make_vec_env("RankingSelection-v0", 64, observation="ranked", **settings)
mlp = A2C("MlpPolicy", ranked, gamma=0.5, seed=0).learn(5000)
alike = A2C(SetPolicy, make_vec_env("RankingSelection-v0", 64, **settings), gamma=1.0).learn(5000)
save_policy(alike, "runs/a2c")

agents = {"mlp": mlp, "set": alike, "ours": policy, "kg": baselines.make("kg", env)}
print(rs_gym.evaluate(env, agents, episodes=2000, seed=0))
