import gymnasium as gym
import baselines

env = gym.make("RankingSelection-v0")
agent = baselines.make("ie", env, z=2.5)  # or baselines.IE(env, z=2.5); env may be a vector env
obs, info = env.reset(seed=0)
action, _ = agent.predict(obs)  # one observation or a batch
print(agent.scores(obs))  # the index that it maximises, per alternative

env = gym.make("RankingSelection-v0", n_alternatives=3, budget=10)
optimal = baselines.make("optimal", env)
print(optimal.value, optimal.loss, optimal.error)

print(baselines.loss_bound(gym.make("CostStopping-v0", cost=0.02)))

from rs_gym import information

mean, var = [1, 1, 0], [0, 0.005, 0.5]
information.log_kg(mean, var, noise_var=1)
information.log_kg_correlated([0, 1], [[1, 0.5], [0.5, 1]], noise_var=1)
information.log_kg_student(sample_mean=[1, 0], count=[5, 3], sample_var=[1, 2])
information.prob_best(mean, var)
baselines.gittins_index(mean, var, noise_var=1, discount=0.95)

# Single-stage planning: every measurement is chosen at once.
information.allocation_value(mean, var, noise_var=1, counts=[0, 9, 16])
information.best_allocation(mean, var, noise_var=1, budget=25)
information.concave_from(mean, var, noise_var=1)  # samples at which each S-curve turns
information.how_many_to_measure(50, var=1, noise_var=4, budget=50)  # of 50 alike, 15
