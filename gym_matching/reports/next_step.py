"""What a table advises under a policy of the user's own that falls short."""

from collections.abc import Sequence
from typing import NamedTuple


class Tools(NamedTuple):
    """How the reader diagnoses a policy, and trains a better one."""

    diagnose: str
    train: str


FUNCTIONS = Tools(diagnose="gm.diagnose(env, policy)", train="on gm.training_env(model)")
COMMANDS = Tools(diagnose="`gym-matching diagnose MODEL --policy POLICY`", train="with `gym-matching train`")


def next_step(labels: Sequence[str], tools: Tools, can_diagnose: bool) -> str:
    """A sentence or two for the rows with these labels, or "" if there are none."""
    if not labels:
        return ""
    sentences = [f"Next step for {', '.join(labels)}:"]
    if can_diagnose:
        sentences.append(f"{tools.diagnose} shows which decisions are at fault.")
    sentences.append(
        f"{'If' if can_diagnose else 'if'} it is a learned agent, train it {tools.train}, which adds exploring starts "
        "and a shaped reward."
    )
    return " ".join(sentences)
