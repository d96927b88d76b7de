import gymnasium as gym
import baselines, rs_gym

env = gym.make("RankingSelection-v0", n_alternatives=10, budget=50)
agents = {name: baselines.make(name, env) for name in ("kg", "ttts", "learned")}  # add your own
print(rs_gym.evaluate(env, agents, episodes=20_000, seed=0))
