"""What a table advises under a policy of the user's own that falls short."""

import shlex
from collections.abc import Mapping
from typing import NamedTuple


class Tools(NamedTuple):
    """How the reader diagnoses a policy, and trains a better one."""

    diagnose: str
    train: str


def functions_for(model: object, is_environment: bool = False) -> Tools:
    """The calls for a reader who passed this as the first argument of `benchmark`."""
    argument = repr(model) if isinstance(model, str) else "model"
    diagnosed = "env" if is_environment else argument
    return Tools(diagnose=f"gm.diagnose({diagnosed}, policy)", train=f"on gm.training_env({argument})")


def commands_for(model: str, delta: float | None) -> Tools:
    """The commands for a reader who named this model on the command line."""
    arguments = shlex.quote(model)
    if delta is not None:
        arguments += f" --delta {delta}"
    return Tools(diagnose=f"`gym-matching diagnose {arguments} --policy POLICY`", train="with `gym-matching train`")


FUNCTIONS = functions_for(None)


def next_step(shortfalls: Mapping[str, str], tools: Tools, can_diagnose: bool) -> str:
    """A sentence or two for the rows with these labels and these reasons, or "" if there are none."""
    if not shortfalls:
        return ""
    rows = [f'"{label}", which {reason}' for label, reason in shortfalls.items()]
    sentences = [f"Next step for {', and for '.join(rows)}:"]
    if can_diagnose:
        sentences.append(f"{tools.diagnose} shows which decisions are at fault.")
    sentences.append(
        f"{'If' if can_diagnose else 'if'} it is a learned agent, train it {tools.train}, which adds exploring starts "
        "and a shaped reward."
    )
    return " ".join(sentences)
