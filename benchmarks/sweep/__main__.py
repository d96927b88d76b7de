"""Run a sweep's cases, and print the worst with the command that repeats it."""

import argparse
import importlib

from benchmarks.sweep import PARTS, check_case


def main(argv: list[str] | None = None) -> int:
    """Return the exit status, which is 1 if the promise failed in any case."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seed", type=int, default=0, help="default 0")
    parser.add_argument("--cases", type=int, help="how many; the default depends on the part")
    parser.add_argument("--case", type=int, nargs="+", metavar="N", help="run these cases alone")
    args = parser.parse_args(argv)
    part = importlib.import_module(f"benchmarks.sweep.{args.part}")
    findings = {}
    for number in args.case or range(args.cases or part.CASES):
        finding = findings[number] = check_case(args.part, args.seed, number)
        verdict = "holds" if finding.holds else "FAILS"
        print(f"{number:>4} {verdict}  {finding.case}: {finding.result}", flush=True)
    held = sum(finding.holds for finding in findings.values())
    worst = max(findings, key=lambda n: (not findings[n].holds, findings[n].badness))
    print(f"\nThe promise holds in {held} of {len(findings)} cases. The worst is")
    print(f"  {findings[worst].case}: {findings[worst].result}")
    print(f"  {parser.prog} {args.part} --seed {args.seed} --case {worst}")
    if hasattr(part, "overall") and not args.case:
        words, holds = part.overall(list(findings.values()))
        print(words)
        return int(held < len(findings) or not holds)
    return int(held < len(findings))


if __name__ == "__main__":
    raise SystemExit(main())
