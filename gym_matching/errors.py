"""The errors that bad input raises. Each is a `ValueError`."""

from collections.abc import Iterable
from difflib import get_close_matches

_LISTED_CHOICES = 12  # A longer list would bury the rest of the message.


class ModelError(ValueError):
    """A model, a market or a model file is not valid. The message names the cause and the remedy.

    Example:
        >>> import gym_matching as gm
        >>> try:
        ...     gm.scenario("N", delta=0.1)
        ... except gm.ModelError as error:
        ...     print(error)
        Only the scenario NN takes delta, and N does not. Leave delta out.
    """


class PolicyError(ValueError):
    """A policy cannot be built, loaded or run on this model.

    Example:
        >>> import gym_matching as gm
        >>> try:
        ...     gm.make_policy("no-such-policy", "N")
        ... except gm.PolicyError:
        ...     print("refused")
        refused
    """


class UnstablePolicyError(PolicyError):
    """The queues grow without bound under a policy, so it has no finite long-run cost.

    Args:
        message: What was seen.
        state: The queue lengths from which the queues were seen to grow.

    Attributes:
        state: Those queue lengths, or an empty tuple if no particular state is known.

    Example:
        >>> import gym_matching as gm
        >>> error = gm.UnstablePolicyError("The policy is unstable.", state=(0, 9, 9, 0))
        >>> isinstance(error, gm.PolicyError), error.state
        (True, (0, 9, 9, 0))
    """

    def __init__(self, message: str, state: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.state = state


class TooManyStatesError(ValueError):
    """An exact method would need more states than it is allowed. Raise `max_states`, or simulate with `evaluate`.

    Example:
        >>> import gym_matching as gm
        >>> try:
        ...     gm.exact_cost("N", "maxweight", max_states=2)
        ... except gm.TooManyStatesError:
        ...     print("too many states")
        too many states
    """


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that names the valid choice nearest to `word`."""
    known = {choice.casefold(): choice for choice in choices}
    if not known:
        return "There are none to choose from."
    near = get_close_matches(str(word).casefold(), known, n=1, cutoff=0.5)
    names = list(known.values())
    if len(names) > _LISTED_CHOICES:
        names = [*names[:_LISTED_CHOICES], "..."]
    listed = f"Choose from: {', '.join(names)}."
    return f"Did you mean {known[near[0]]!r}? {listed}" if near else listed
