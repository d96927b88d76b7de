import gymnasium as gym
import baselines

env = gym.make("CostStopping-v0", n_alternatives=25, prior_mean=100, cost=0.002)
agent = baselines.make("learned", env)
print(agent.description["classic"], agent.description["made"]["command"])
