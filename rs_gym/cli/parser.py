"""The command line's arguments."""

import argparse
from typing import Any, NoReturn

from rs_gym import __version__
from rs_gym.tables.words import ASSUMPTIONS

_AGENTS = (
    "comma-separated: a baseline such as kg, ie:z=2.5 or ie:tuned; a saved policy's folder; a "
    "Stable-Baselines3 .zip, which is unpickled, so name only one you trust; or module:name, "
    "which takes parameters and :tuned too. LABEL=AGENT names one, and 'mine=runs/seed*' makes "
    "several training runs one method"
)


class _Once(argparse.Action):
    """For a flag that one might expect to add to itself. A second value would drop the first."""

    _given_in: Any = None

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        if self._given_in is namespace and getattr(namespace, self.dest) != values:
            hint = ", with commas between" * ("comma-separated" in (self.help or ""))
            parser.error(f"{flag} is given twice, with different values: give it once{hint}")
        self._given_in = namespace
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """An argument parser that takes no abbreviated flags, and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # or a new flag could break an old script

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_common_flags(parser: Parser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="default 0")
    parser.add_argument(
        "--import",
        action="append",
        default=[],
        dest="imports",
        metavar="MODULE",
        help="import it first, on workers too, for the tasks, beliefs and agents that it registers",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _add_table_flags(parser: Parser) -> None:
    group = parser.add_argument_group("reading a table")
    several: dict[str, Any] = {"action": "append", "metavar": "COLUMN"}
    group.add_argument("--alternative", **several, help="the names; repeat it if several make one")
    group.add_argument("--value", **several, help="the results")
    group.add_argument("--wide", action="store_true", help="each column is an alternative")
    group.add_argument("--by-row", action="store_true", help="each row is, with its results across")
    group.add_argument("--trials", metavar="COLUMN", help="counts; --value is then the successes")
    group.add_argument("--sd", metavar="COLUMN", help="deviations; --value is then the mean")
    group.add_argument("--weight", metavar="COLUMN", help="how often each row's result occurs")
    group.add_argument(
        "--where", action="append", metavar="COLUMN=VALUE", help="read only such rows; also != < >"
    )
    group.add_argument(
        "--block",
        action="extend",
        nargs="*",
        metavar="COLUMN",
        help="what results share, outermost first; alone, a wide table's rows",
    )
    group.add_argument("--ignore", **several, help="leave it out, unchecked")
    way = group.add_mutually_exclusive_group()
    way.add_argument("--minimize", action="store_true", help="lower results are better")
    way.add_argument("--maximize", action="store_true", help="higher are, whatever the heading")
    group.add_argument(
        "--assume",
        action="append",
        choices=ASSUMPTIONS,
        metavar="ANSWER",
        help="to what a refusal asks: %(choices)s",
    )
    group.add_argument("--sheet", action=_Once, help="of a workbook")
    group.add_argument("--encoding", help="such as cp1252 or utf-16; default UTF-8")
    group.add_argument("--delimiter", help="a character, tab or space, if it is guessed wrongly")
    group.add_argument("--decimal", choices=[".", ","], help="where the numbers do not show it")


def _add_problem_flags(parser: Parser) -> None:
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the environment, such as budget=100 or prior_mean=[0,1,2]",
    )
    parser.add_argument(
        "--data", action=_Once, metavar="FILE", help="take samples from this table of results"
    )
    parser.add_argument("--simulator", metavar="MODULE:NAME", help="or from a function (i, rng)")
    _add_table_flags(parser)


def _add_worker_flags(parser: Parser) -> None:
    parser.add_argument("--workers", type=int, help="local processes; default all cores")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_resume_flag(parser: Parser) -> None:
    parser.add_argument(
        "--resume",
        action="store_true",
        help="keep the stored episodes of an agent that does not repeat itself: it is the same one",
    )


def add_training_arguments(parser: Parser) -> Parser:
    """Add the flags of `rs-gym train` to `parser`, and return it."""
    parser.add_argument(
        "--env", action=_Once, default="RankingSelection-v0", help="default %(default)s"
    )
    parser.add_argument("--out", help="the policy's folder; default runs/ENV. Rerun to resume")
    parser.add_argument(
        "--steps", type=int, help="default 0.15 to 1.2 million; to evolve, some minutes' worth"
    )
    parser.add_argument("--method", default="ppo", choices=["ppo", "evolution"], help="default ppo")
    parser.add_argument(
        "--start", metavar="AGENT", help="a rule, or none; most often the best tuned rival"
    )
    parser.add_argument(
        "--across",
        action=_Once,
        metavar="PROBLEMS",
        help="evolve on these too: a suite, or a JSON file",
    )
    parser.add_argument("--episodes", type=int, help="for the final comparison; default by size")
    _add_problem_flags(parser)
    _add_common_flags(parser)
    return parser


def make_parser() -> Parser:
    """Return the parser of the rs-gym command, with all of its subcommands."""
    parser = Parser(prog="rs-gym", description="Test policies for deciding what to measure next.")
    parser.add_argument("--version", action="version", version=f"rs-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=Parser)

    def command(name: str, text: str) -> Parser:
        return commands.add_parser(name, help=text, description=f"{text.capitalize()}.")

    compare = command("compare", "compare agents on the same episodes")
    compare.add_argument(
        "env", nargs="?", default="RankingSelection-v0", help="default %(default)s"
    )
    compare.add_argument(
        "--agents", action=_Once, help=f"{_AGENTS}. Default: the task's usual baselines"
    )
    compare.add_argument("--episodes", type=int, help="default by size, at most 100,000")
    compare.add_argument(
        "--precision",
        type=float,
        metavar="SHARE",
        help="play on until intervals are within this share of the loss, such as 0.005",
    )
    compare.add_argument("--tune", action="store_true", help="tune every baseline and IndexAgent")
    compare.add_argument("--tune-episodes", type=int, help="default --episodes, at most 20,000")
    compare.add_argument(
        "--vary",
        action=_Once,
        metavar="NAME=VALUES",
        help="draw the loss against a setting: budget=10,30,60",
    )
    compare.add_argument("--out", metavar="FOLDER", help="write a report there. Rerun to resume")
    for add in (_add_problem_flags, _add_worker_flags, _add_common_flags):
        add(compare)

    _add_resume_flag(compare)

    add_training_arguments(command("train", "train a policy, and compare it with the baselines"))

    bench = command("bench", "run the benchmark suite, and write its report")
    bench.add_argument(
        "--suite",
        action=_Once,
        default="standard-v3",
        help="default %(default)s; or frontier-v1, or none",
    )
    bench.add_argument("--size", default="quick", choices=["quick", "full"], help="default quick")
    bench.add_argument(
        "--precision",
        type=float,
        metavar="SHARE",
        help="of each task's top three and your agents; default 0.015, or 0.005 in full",
    )
    bench.add_argument("--agents", action=_Once, help=f"your own, to add. {_AGENTS}")
    bench.add_argument("--problems", action=_Once, metavar="FILE", help="your own, to add, as JSON")
    bench.add_argument(
        "--only", action=_Once, metavar="NAMES", help="these problems or tasks, comma-separated"
    )
    _add_resume_flag(bench)

    reproduce = command("reproduce", "rerun a paper's experiments, and judge its claims")
    reproduce.add_argument(
        "paper",
        help="kg-2008, stopping-2008, paradoxes-2010, survey-2010, rl2-2016, "
        "computations-2018, rounds-2023, identification-2016, hierarchical-2011 "
        "or information-gradient-2020",
    )
    reproduce.add_argument(
        "--size", default="quick", choices=["quick", "paper"], help="default quick"
    )
    reproduce.add_argument("--episodes", type=int, help="per problem, in place of --size")
    for long_run in (bench, reproduce):
        long_run.add_argument(
            "--out", default="report", help="default %(default)s. Rerun to resume"
        )
        _add_worker_flags(long_run)
        _add_common_flags(long_run)

    suggest = command("suggest", "rank the results so far, and say what to measure next")
    suggest.add_argument("file", help="CSV or other text, JSON, xlsx or Parquet")
    suggest.add_argument("--next", type=int, default=1, metavar="N", help="how many; default 1")
    suggest.add_argument("--select", type=int, default=1, metavar="M", help="pick the best M")
    suggest.add_argument("--cost", type=float, help="of a measurement, in the results' units")
    suggest.add_argument(
        "--confidence", type=float, help="a goal: the chance that the best is found"
    )
    suggest.add_argument("--guarantee", type=float, help="a goal: that chance, whatever the truth")
    suggest.add_argument("--margin", type=float, help="how far below the best the guarantee allows")
    suggest.add_argument("--procedure", choices=["anytime", "kn"], help="the guarantee's")
    suggest.add_argument(
        "--finite", action="store_true", help="these are all the blocks: aim at the mean over them"
    )
    suggest.add_argument(
        "--smooth",
        action="store_true",
        help="the names are settings: learn that neighbours are alike",
    )
    suggest.add_argument(
        "--group",
        action="extend",
        nargs="+",
        metavar="COLUMN",
        help="alike alternatives, outermost first",
    )
    suggest.add_argument(
        "--belief", help="pooled, normal_gamma, beta or one of yours; default by the results"
    )
    suggest.add_argument("--agent", help="who chooses; default kg_star, or ttts if that cannot")
    suggest.add_argument("--plot", metavar="FILE", help="draw the ranking: .png, .svg or .pdf")
    _add_table_flags(suggest)
    _add_common_flags(suggest)
    return parser
