"""The rows of a comparison: which policies, and under which labels."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from gym_matching.errors import PolicyError
from gym_matching.interop.convert import as_policy
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel
from gym_matching.policy import Policy, make_policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.policy.registry import PRETRAINED_AGENTS, baselines_of, names_a_file, registered_name
from gym_matching.support import load_entry_point

REFERENCE = "h-mwt"


def reference_policies(model: AnyModel) -> tuple[str, ...]:
    """The baselines that stand beside a user's own policies."""
    return ("greedy", "lp") if model.kind == "market" else (REFERENCE, "maxweight")


def standard_policies(model: AnyModel) -> dict[str, Policy]:
    policies = {}
    for name in baselines_of(model):
        with suppress(PolicyError):  # Those that match both new items need max_matches of 2.
            policies[name] = make_policy(name, model)
    available = load_entry_point("gym_matching.agents.pretrained:available")
    return policies | {name: make_policy(name, model) for name in PRETRAINED_AGENTS if available(model, name)}


def policy_label(given: str | os.PathLike[str]) -> str:
    """A name in the registry's spelling, or a path that cannot be taken for a name."""
    text = os.fspath(given)
    name, colon, settings = text.partition(":")
    if isinstance(given, str) and not names_a_file(text):
        return f"{registered_name(name)}{colon}{settings}"
    return f"./{text}" if registered_name(text) else text


def labelled_policies(policies: Any, model: ModelLike) -> dict[str, Policy]:
    """From a mapping of labels to policies, a list of policies, or one policy."""
    if isinstance(policies, Mapping):
        return {str(label): as_policy(policy, model) for label, policy in policies.items()}
    labelled: dict[str, Policy] = {}
    for given in policies if isinstance(policies, list | tuple) else [policies]:
        policy = as_policy(given, model)
        named = isinstance(given, str | os.PathLike)
        label = policy_label(given) if named else policy.name
        if not named and (label in labelled or registered_name(label) == label):
            label = f"{label} #{len(labelled) + 1}"
        labelled[label] = policy
    return labelled


def _named_as_itself(label: str, policies: Any) -> bool:
    given = [policies.get(label)] if isinstance(policies, Mapping) else policies
    listed: Iterable[Any] = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(each, str) and policy_label(each) == label for each in listed)


def merged(baselines: dict[str, Policy], own: dict[str, Policy], given: Any) -> dict[str, Policy]:
    """The user's rows keep their labels. A baseline whose name one of them has taken is marked, and stays."""
    taken = {label for label in own if label in baselines and not _named_as_itself(label, given)}
    return {f"{label} (baseline)" if label in taken else label: policy for label, policy in baselines.items()} | own


def reference_label(entries: dict[str, Policy], model: AnyModel) -> str | None:
    """The row that holds h-MWT itself, with the paper's constants. A label alone proves nothing."""

    def settings(policy: Any) -> tuple[Any, ...]:
        return policy.model, policy.tau, policy.value and policy.value.constants

    paper = make_policy(REFERENCE, model)
    for label in f"{REFERENCE} (baseline)", REFERENCE:
        policy = entries.get(label)
        if policy and type(policy) is type(paper) and compiled_rule(policy) and settings(policy) == settings(paper):
            return label
    return None
