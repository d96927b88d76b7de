"""Train a policy with PPO, then compare it with the task's baselines.

Copy this file and edit it: everything that the run does is here, from top to bottom.
"""

from argparse import Namespace

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import ConstantSchedule

import rs_gym
from rs_gym.cli import train
from rs_gym.learning import SetPolicy


def parse_arguments() -> Namespace:
    parser = train.make_parser(__doc__)  # with --env, --set, --data, --steps, --seed and --out
    add = parser.add_argument_group("PPO").add_argument
    add("--learning-rate", type=float, help="at first, then falling to 0; default by the task")
    add("--ent-coef", type=float, nargs=2, metavar=("FIRST", "LAST"), help="default by the task")
    add("--gae-lambda", type=float, help="default by the task")
    add("--clip-range", type=float, default=0.2, help="default %(default)s")
    add("--epochs", type=int, default=2, help="over each rollout; default %(default)s")
    add("--n-envs", type=int, help="episodes played at once; default by the problem's size")
    add("--n-steps", type=int, help="of each in a rollout; default an episode")
    add("--batch-size", type=int, help="default by the problem's size")
    add("--hidden", type=int, default=32, help="units in a layer; default %(default)s")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    if args.method != "ppo" or args.across:
        raise SystemExit(train.run(args))

    # The environment. For training it pays the rewards that are easiest to learn from.
    task = train.task_from(args)
    plan = train.plan_rollouts(task, args.n_envs, args.n_steps, args.batch_size)
    envs = plan.make_envs()

    # The network. SetPolicy reads the belief; the other observations suit a stock one.
    # Where it can stop, it starts from KG*: a policy with no preferences stops too soon to learn.
    network: type[SetPolicy] | str = SetPolicy
    options = {"hidden": args.hidden, "reward_unit": plan.reward_unit, "imitate": task.can_stop}
    if task.observer.name != "belief":
        network, options = "MlpPolicy", {"net_arch": [2 * args.hidden] * 2}

    # PPO improves the policy that samples its actions, but the one in use takes the likeliest.
    # A growing penalty on entropy makes the two the same. On the bandit and on stopping a reward
    # says less of each action, so the penalty must be gentler, and credit must reach further.
    rate, gae_lambda, ent_coef = 1e-3, 0.5, (0.0, -0.1)
    if task.online:
        rate, gae_lambda, ent_coef = 1e-3, 0.9, (0.01, 0.01)
    if task.can_stop:
        rate, gae_lambda, ent_coef = 2e-3, 0.95, (0.0, -0.05)
    rate = rate if args.learning_rate is None else args.learning_rate
    gae_lambda = gae_lambda if args.gae_lambda is None else args.gae_lambda
    first, last = args.ent_coef or ent_coef
    torch.set_num_threads(1)  # the matrices are small: more threads only wait for each other
    model = PPO(
        network,
        envs,
        policy_kwargs=options,
        n_steps=plan.n_steps,
        batch_size=plan.batch_size,
        n_epochs=args.epochs,
        gamma=1.0,  # any discount is already in the rewards
        gae_lambda=gae_lambda,
        clip_range=args.clip_range,
        seed=args.seed % 2**32,
        device="cpu",
    )

    # Learning. After each tenth, `run` adds a point to the curve and a checkpoint to resume from.
    run = train.start_run(model, task, args)
    for progress in run:
        model.lr_schedule = ConstantSchedule(rate * (1 - progress))
        model.ent_coef = first + (last - first) * progress
        model.learn(plan.n_envs * plan.n_steps, reset_num_timesteps=False)

    # Saving: the last policy, as weights and JSON; a stock network as model.zip.
    run.save()

    # The comparison, on episodes of its own. Any agent that you add to `agents` joins the table.
    rivals = train.usual_baselines(task, args)
    train.draw_curve(task, run.folder, run.curve, rivals)
    agents = {"ppo": run.agent, **rivals}
    episodes = train.episodes_from(args, task)
    results = rs_gym.evaluate(task, agents, episodes, args.seed, progress=True)
    train.print_results(results, args)


if __name__ == "__main__":
    with train.plain_errors():
        main()
