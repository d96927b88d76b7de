"""The guides of rs-gym 0.2 that training no longer picks. Stored policies name them."""

from rs_gym.beliefs.normal import Normal
from rs_gym.envs.task import Task
from rs_gym.information.indices import gittins, retirement
from rs_gym.information.normal import NormalValues
from rs_gym.learning.guides import by_value, retiring
from rs_gym.learning.guides.base import Advice, Guide
from rs_gym.learning.network_inputs import ScaledBeliefs


class ByWhittle(Guide):
    """This guide to stopping is the agent `whittle`, as if beliefs were independent and normal."""

    name = "whittle"
    input_names = retiring.WHITTLE

    def suits(self, task: Task) -> bool:
        return task.can_stop

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, obs = scaled.task, scaled.obs
        sd = task.belief.sd(obs)
        noise = task.belief.noise(obs)
        reach = scaled.lengths(retirement.boundaries(sd, noise, task.prices.next(obs, task.m)))
        index = reach - scaled.gap + scaled.picked * scaled.gap
        return retiring.whittle_advice(scaled, reach, scaled.gap, index, caution=0.5)


class ByFirmWhittle(ByWhittle):
    """This guide to dear samples is `whittle`, corrected less the more alternatives there are."""

    name = "firm_whittle"

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        return super().advise(scaled)._replace(gain=min(12.0 / scaled.task.m, 1.0) ** 1.5)


class ByGittins(Guide):
    """This guide to the bandit, with normal or yes/no arms, is the agent `gittins`."""

    name = "gittins"
    input_names = retiring.GITTINS

    def suits(self, task: Task) -> bool:
        return task.online

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        task, values = scaled.task, scaled.task.values
        if gittins.objection(values, task.discount, task.budget):
            values = NormalValues(Normal(task.m))  # a policy may be tried on any bandit
        index = gittins.index(values, scaled.obs, task.samples_left(scaled.obs), task.discount)
        return retiring.gittins_advice(scaled, index)[0]


class ByCounts(by_value.ByMoments):
    """This guide to beliefs with no prior is the agent `boltzmann`, without its randomness."""

    name = "counts"

    def advise(self, scaled: ScaledBeliefs) -> Advice:
        return super().advise(scaled)._replace(behind=by_value.behind_by_counts(scaled))


GUIDES = {
    guide.name: guide()
    for guide in (ByWhittle, ByFirmWhittle, ByGittins, ByCounts, by_value.ByMoments)
}
