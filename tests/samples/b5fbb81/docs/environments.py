import gymnasium as gym
import rs_gym  # registers the ids

env = gym.make("RankingSelection-v0", n_alternatives=5, budget=20, render_mode="ansi")
obs, info = env.reset(seed=0)
obs, reward, terminated, truncated, info = env.step(2)  # measure alternative 2
print(env.render())

edges = [("home", "bridge"), ("bridge", "work"), ("home", "work")]  # or a networkx DiGraph
env = gym.make("PathSelection-v0", edges=edges, prior_mean=[10, 15, 27], prior_var=9)

env = gym.make(
    "CostStopping-v0",
    prior_mean={"uniform": [-1, 1]},
    prior_var={"choice": [0.001, 1, 1]},
    cost={"log_uniform": [1e-4, 1e-2], "shared": True},
)

from rs_gym.beliefs import covariance_from_features, covariance_from_positions

line = covariance_from_positions(range(30), length_scale=5)  # a smooth function
grid = covariance_from_positions([(x, y) for x in range(5) for y in range(5)], kernel="matern")
pairs = covariance_from_features([[1, 1, 0], [1, 0, 1], [0, 1, 1]])  # subsets, or a linear model
env = gym.make("RankingSelection-v0", prior_cov=line)

env = gym.make(
    "OnlineBandit-v0", belief="linear", features=[[1, 0], [1, 1], [0, 1]], prior_var=[1, 4]
)

from rs_gym.envs import monotone_decreasing_means, random_instances, slippage

env = gym.make("CostStopping-v0", **slippage(n_alternatives=5, gap=0.5))

env = gym.make("OnlineBandit-v0", belief="beta", n_alternatives=5, budget=10, discount=1)

env = gym.make("RankingSelection-v0", n_alternatives=3, budget=60, round_size=20)
obs, info = env.reset(seed=0)
obs, *_ = env.step(2)
print(rs_gym.view(env, obs).pending)  # one result of alternative 2 is on its way

env = gym.make("OnlineBandit-v0", persistence=0.99, discount=1, budget=300)

envs = gym.make_vec("OnlineBandit-v0", 1024, autoreset_mode="same_step")  # or next_step, disabled
obs, info = envs.reset(seed=0)
