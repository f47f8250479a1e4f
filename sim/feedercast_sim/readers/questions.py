"""Where a file can be read in more than one reasonable way, the user chooses."""

import argparse
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from feedercast.errors import UserError
from feedercast_sim.readers.flags import add_arguments

_LISTED = 8
Result = TypeVar("Result")


class QuestionError(UserError):
    """Each answer is the flags that would settle it."""

    def __init__(self, doubt: str, *answers: str) -> None:
        super().__init__(f"{doubt}; give {' or '.join(answers)}")
        self.doubt, self.answers = doubt, answers


def flag(name: str, *values: str) -> str:
    """As it would be typed, once for each value."""
    return " ".join(f"{name} {shlex.quote(value)}" for value in values)


def listing(names: Sequence[str]) -> str:
    return first_few([repr(name[:60]) for name in names[:_LISTED]], len(names))


def first_few(shown: Sequence[str], count: int) -> str:
    """Such as "a, b and 7 more", where `count` is that of all."""
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def asking(attempt: Callable[[], Result], args: argparse.Namespace) -> Result:
    """At a terminal, each question is put to the user, and the answer is added to `args`."""
    while True:
        try:
            return attempt()
        except QuestionError as question:
            if not (sys.stdin.isatty() and sys.stderr.isatty() and _ask(question, args)):
                raise


def _ask(question: QuestionError, args: argparse.Namespace) -> bool:
    """False if the user gives up."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    add_arguments(parser)
    numbered = {str(number): answer for number, answer in enumerate(question.answers, 1)}
    print(question.doubt, *(f"  {n}: {answer}" for n, answer in numbered.items()), sep="\n", file=sys.stderr)
    while True:
        print("Type a number or the flags, or nothing to stop: ", end="", file=sys.stderr, flush=True)
        if not (typed := sys.stdin.readline().strip()):
            return False
        try:
            words = shlex.split(numbered.get(typed, typed))
            for at, word in enumerate(words):
                if word.startswith("<") and word.endswith(">"):
                    print(f"{words[at - 1]} {word}: ", end="", file=sys.stderr, flush=True)
                    words[at] = sys.stdin.readline().strip()
            if unknown := parser.parse_known_args(words, args)[1]:
                raise ValueError(f"{unknown[0]!r} is no flag for reading files")
        except (ValueError, argparse.ArgumentError) as error:
            print(error, file=sys.stderr)
        else:
            print(f"Next time, give {shlex.join(words)}, or save the layout.", file=sys.stderr)
            return True
