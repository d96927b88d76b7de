"""Train a policy, then compare it with the task's baselines. See `python train.py --help`.

Copy this file and edit it: any agent that you add to `agents` joins the table.
"""

import baselines
import rs_gym
from rs_gym.cli import train


def main() -> None:
    args = train.parse_arguments(__doc__)
    task = train.task_from(args)

    # PPO on the batched environment, with a checkpoint after each tenth of the run.
    folder, curve = train.train_as_asked(task, args)
    policy = baselines.make("learned", task, path=folder, warn=False)

    # Training, tuning and the table each have episodes of their own.
    rivals = train.usual_baselines(task, args)
    train.draw_curve(task, folder, curve, rivals)
    agents = {args.method: policy, **rivals}
    episodes = train.episodes_from(args, task)
    results = rs_gym.evaluate(task, agents, episodes, args.seed, progress=True)
    train.print_results(results, args)


if __name__ == "__main__":
    with train.plain_errors():
        main()
