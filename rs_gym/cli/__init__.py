"""The rs-gym command. Commands import what they need when they run, so --help is immediate."""

import atexit
import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from rs_gym.cli.parser import make_parser

_EXTRAS = {"torch": "train", "stable_baselines3": "train", "distributed": "cluster"}


def _show_users_part(error: BaseException) -> None:
    from rs_gym.evaluation.users_code import users_traceback  # not for --help, which must be quick

    print(users_traceback(error), end="", file=sys.stderr)


def _exit(status: int, message: object, lines: Sequence[str] = ()) -> SystemExit:
    print(f"rs-gym: {' '.join(str(message).split())}", *lines, sep="\n  ", file=sys.stderr)
    return SystemExit(status)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Give a user's mistake one line and exit status 2, after the traceback of any code of theirs.

    RS_GYM_DEBUG=1 shows the whole traceback.
    """
    if os.environ.get("RS_GYM_DEBUG"):
        yield
        return
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            yield
    except KeyboardInterrupt:
        raise _exit(130, "interrupted; a run with a folder resumes when started again") from None
    except MemoryError:
        raise _exit(2, "error: there is too little memory for so large a problem") from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except ModuleNotFoundError as error:
        _show_users_part(error)
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        hint = f'; install the extra {extra}, as with pip install ".[{extra}]"' if extra else ""
        raise _exit(2, f"error: {error}{hint}") from None
    except (ValueError, OSError, RuntimeError) as error:
        _show_users_part(error)
        # A table that can be read in several ways has a command for each.
        cause, ways = getattr(error, "cause", error), getattr(error, "ways", ())
        text = " ".join([f"error: {cause}", *getattr(error, "__notes__", ())])
        raise _exit(2, text, ways) from None


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the command line's, and return its exit status.

    A user's mistake raises SystemExit with status 2; see `plain_errors`.
    """
    args = make_parser().parse_args(argv)
    if argv is None:  # the process ends with the command, and its last collection would be slow
        atexit.register(gc.freeze)
    args.typed = ["rs-gym", *map(str, sys.argv[1:] if argv is None else argv)]
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    with plain_errors():
        if args.imports:
            importlib.import_module("rs_gym.experiments.imports").import_first(args.imports)
        command = importlib.import_module(f"rs_gym.cli.{args.command}")
        return int(command.run(args))
