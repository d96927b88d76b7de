"""The field's analytic policies, as agents for the rs-gym environments."""

from baselines.allocation import AOAP, LLS, OCBA, OCBALL, OCBARandom
from baselines.bandit_rules import IDS, UCB, Halving
from baselines.base import IndexAgent
from baselines.gittins import Gittins, gittins_index
from baselines.heuristics import IE, Boltzmann, EpsilonGreedy, Equal, Greedy, Random
from baselines.information_gradient import AIG, IG
from baselines.knowledge_gradient import KG, LL1, OLKG, Blinkered, Hopeful, KGStar
from baselines.learned import Learned
from baselines.optimal import Optimal
from baselines.plan import Plan
from baselines.registry import make, names, register
from baselines.rejects import Rejects, RejectsKG
from baselines.thompson import TTTS, Predictive, Thompson
from baselines.whittle import Whittle
from rs_gym.checks import NotApplicable
from rs_gym.optimum.bounds import loss_bound

__all__ = [
    "AIG",
    "AOAP",
    "IDS",
    "IE",
    "IG",
    "KG",
    "LL1",
    "LLS",
    "OCBA",
    "OCBALL",
    "OLKG",
    "TTTS",
    "UCB",
    "Blinkered",
    "Boltzmann",
    "EpsilonGreedy",
    "Equal",
    "Gittins",
    "Greedy",
    "Halving",
    "Hopeful",
    "IndexAgent",
    "KGStar",
    "Learned",
    "NotApplicable",
    "OCBARandom",
    "Optimal",
    "Plan",
    "Predictive",
    "Random",
    "Rejects",
    "RejectsKG",
    "Thompson",
    "Whittle",
    "gittins_index",
    "loss_bound",
    "make",
    "names",
    "register",
]
