"""The errors that bad input raises. Each is a `ValueError`."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """A model, or a model file, is not valid."""


class PolicyError(ValueError):
    """A policy cannot be built, loaded or run on this model."""


class UnstablePolicyError(PolicyError):
    """The queues grow without bound. `state` holds queues from which they were seen to."""

    def __init__(self, message: str, state: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.state = state


class TooManyStatesError(ValueError):
    """An exact method would need more states than it is allowed."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that names the valid choice nearest to `word`."""
    known = {choice.casefold(): choice for choice in choices}
    if not known:
        return "There are none to choose from."
    near = get_close_matches(str(word).casefold(), known, n=1, cutoff=0.5)
    listed = f"Choose from: {', '.join(list(known.values())[:12])}{', ...' * (len(known) > 12)}."
    return f"Did you mean {known[near[0]]!r}? {listed}" if near else listed
