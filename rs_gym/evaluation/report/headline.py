"""The sentences that a report opens with: who won where, and how the added agents fared."""

from rs_gym.evaluation.estimates import share_text
from rs_gym.evaluation.report.leaderboard import KNOWS_THE_TRUTH, Row
from rs_gym.evaluation.statistics import Estimate

_NAMED = 4  # problems in a sentence; more are only counted
_OUTCOMES = {
    "significantly better": "beats the best baseline on",
    "significantly worse": "loses to the best baseline on",
    "not significant": "cannot be told from the best baseline on",
    "reference": "is the reference on",
    KNOWS_THE_TRUTH: "knows more than its samples tell, and is not ranked, on",
    "failed": "failed on",
}


def _listed(words: list[str], last: str = " and ") -> str:
    return last.join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _record(agent: str, rows: list[Row]) -> str:
    own, parts = [row for row in rows if row["agent"] == agent and "verdict" in row], list[str]()
    for verdict, words in _OUTCOMES.items():
        if names := [row["problem"] for row in own if row["verdict"] == verdict]:
            where = _listed(names) if len(names) <= _NAMED else f"{len(names)} problems"
            parts.append(f"{words.replace('the best baseline', 'it') if parts else words} {where}")
    return (
        f"{agent} {_listed(parts, ', and ')}."
        if parts
        else f"{agent} has no loss on a leaderboard."
    )


def _standing(row: Row) -> str:
    if row["verdict"] == "reference":
        return f"{row['agent']} (the best baseline throughout)"
    gap = Estimate(row["relative"], row["high"] - row["relative"])
    return f"{row['agent']} ({share_text(gap)})"


def _podium(env: str, board: list[Row]) -> str:
    first, *rest = [_standing(row) for row in board if row["env"] == env][:3]
    return f"On {env}, {first} has the lowest loss" + (f", then {_listed(rest)}." if rest else ".")


def sentences(board: list[Row], rows: list[Row], added: list[str]) -> list[tuple[str, bool]]:
    """Return the opening sentences, each paired with whether it is about an agent in `added`."""
    found = [(_record(agent, rows), True) for agent in added]
    found += [(_podium(env, board), False) for env in dict.fromkeys(row["env"] for row in board)]
    if any(row["agent"] == "learned" for row in board):
        found.append((f"The shipped policy {_record('learned', rows)}", False))
    return found
