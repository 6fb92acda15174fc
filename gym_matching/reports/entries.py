"""The rows of a comparison: which policies it holds, and under which labels."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

from gym_matching.errors import PolicyError
from gym_matching.interop.convert import PolicyLike, as_policy
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel, scenario
from gym_matching.policy import Policy, make_policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.policy.registry import PRETRAINED_AGENTS, baselines_of, names_a_file, registered_name
from gym_matching.relaxations.value import ValueFunction
from gym_matching.support import load_entry_point

PoliciesLike: TypeAlias = Mapping[str, PolicyLike] | Sequence[PolicyLike] | PolicyLike
"""A mapping from labels to policies, a list or tuple of policies, or one policy."""

# The paper's policy, against which the table of a `Model` measures every other.
REFERENCE = "h-mwt"
# Ends the label of a built-in policy whose name the caller has given to another row.
_BASELINE_MARK = " (baseline)"
# The clause in the note of an agent that comes with the package.
PRETRAINED = "pretrained"
_MAIN_BASELINES = {
    "model": (REFERENCE, "maxweight"),
    "market": ("greedy", "lp"),
}


@dataclass(frozen=True)
class Entries:
    """The policies of one benchmark.

    Attributes:
        policies: Every policy by its label, with the baselines first.
        unrequested: The labels of the policies that are there by default, and that the caller did not ask for.
        own: The labels of the caller's own policies. A built-in policy under its own name is not one of them.
    """

    policies: dict[str, Policy]
    unrequested: frozenset[str]
    own: frozenset[str] = frozenset()

    def notes(self) -> dict[str, str]:
        """What each policy says about itself."""
        return {label: policy.note for label, policy in self.policies.items()}


def reference_policies(model: AnyModel) -> tuple[str, ...]:
    """The names of the two main baselines for this kind of model."""
    return _MAIN_BASELINES[model.kind]


def _default_policies(model: AnyModel) -> dict[str, Policy]:
    """Every baseline that can run on the model, and every agent that is pretrained for it."""
    policies = {}
    for name in baselines_of(model):
        # A baseline that matches both new items cannot be built unless max_matches is at least 2.
        with suppress(PolicyError):
            policies[name] = make_policy(name, model)
    is_available = load_entry_point("gym_matching.agents.pretrained:available")
    for name in PRETRAINED_AGENTS:
        if is_available(model, name):
            policies[name] = make_policy(name, model)
    return policies


def policy_label(given: str | os.PathLike[str]) -> str:
    """A name in the registry's spelling, or a path that cannot be mistaken for a name."""
    text = os.fspath(given)
    if isinstance(given, str) and not names_a_file(text):
        name, colon, parameters = text.partition(":")
        return f"{registered_name(name)}{colon}{parameters}"
    return f"./{text}" if registered_name(text) else text


def is_pretrained(note: str) -> bool:
    """Whether a policy with this note is one of the agents that come with the package."""
    return PRETRAINED in note.split("; ")


def printed_label(label: str, note: str) -> str:
    """A row's label, with a mark if its policy, which has this note, is a pretrained agent."""
    return f"{label.removesuffix(_BASELINE_MARK)} ({PRETRAINED})" if is_pretrained(note) else label


def find_label(name: str, notes: Mapping[str, str]) -> str:
    """The label of the row that `name` means: itself, the row that is printed so, or its spelling in the registry."""
    if name in notes:
        return name
    printed_so = (label for label, note in notes.items() if printed_label(label, note) == name)
    return next(printed_so, registered_name(name) or name)


def model_title(model: AnyModel) -> str:
    """The model's name. NN keeps its name at every δ, so it gets that too."""
    if model.name != "NN" or model.graph != scenario("NN").graph:
        return model.name
    rates = dict(zip(model.classes, model.rates, strict=True))
    return f"NN (δ = {rates['s1'] - rates['d3']:.6g})"


def _as_list(policies: Sequence[PolicyLike] | PolicyLike) -> list[PolicyLike]:
    if isinstance(policies, Sequence) and not isinstance(policies, str):
        return list(policies)
    return [policies]


def labelled_policies(policies: PoliciesLike, model: ModelLike) -> dict[str, Policy]:
    """Each of the policies as a `Policy` on `model`, by its label."""
    if isinstance(policies, Mapping):
        return {str(label): as_policy(policy, model) for label, policy in policies.items()}
    labelled: dict[str, Policy] = {}
    for given in _as_list(policies):
        policy = as_policy(given, model)
        if isinstance(given, str | os.PathLike):
            label = policy_label(given)
        elif policy.name in labelled or registered_name(policy.name) == policy.name:
            # An object may differ from the registered policy of the same name, so it gets a number.
            label = f"{policy.name} #{len(labelled) + 1}"
        else:
            label = policy.name
        labelled[label] = policy
    return labelled


def _names_requested(label: str, requested: PoliciesLike) -> list[str]:
    """The names and paths that the caller may have given for the row `label`, in the registry's spelling."""
    candidates = [requested.get(label)] if isinstance(requested, Mapping) else _as_list(requested)
    return [policy_label(each) for each in candidates if isinstance(each, str)]


def _is_built_in(label: str, requested: PoliciesLike) -> bool:
    """Whether the caller's row `label` is a registered policy, with or without parameters, under its own name."""
    name, _, _ = label.partition(":")
    return bool(registered_name(name)) and policy_label(label) in _names_requested(label, requested)


def choose_entries(
    model: AnyModel, own: dict[str, Policy], requested: PoliciesLike, baselines: list[str] | None
) -> Entries:
    """The baselines, followed by the caller's `own` policies, which were built from `requested`.

    The caller's rows keep their labels. If one of them has taken the name of a baseline, the baseline is relabelled.
    """
    if baselines is None:
        standard = _default_policies(model)
        unrequested = frozenset(standard.keys() - own.keys())
    else:
        standard = labelled_policies(baselines, model)
        unrequested = frozenset()
    policies = {}
    for label, policy in standard.items():
        if label in own and label not in _names_requested(label, requested):
            label += _BASELINE_MARK
        policies[label] = policy
    own_labels = frozenset(
        label for label, policy in own.items() if not is_pretrained(policy.note) and not _is_built_in(label, requested)
    )
    return Entries(policies | own, unrequested, own_labels)


@runtime_checkable
class _HasHMWTSettings(Protocol):
    """What defines an h-MWT policy. Its class belongs to the baselines, which this package may not import."""

    tau: float
    value: ValueFunction | None


def _h_mwt_settings(policy: Policy) -> tuple[object, ...]:
    assert isinstance(policy, _HasHMWTSettings)
    constants = None if policy.value is None else policy.value.constants
    return policy.model, policy.tau, constants


def reference_label(policies: Mapping[str, Policy], model: AnyModel) -> str | None:
    """The label of the row that holds h-MWT with the paper's constants. The caller may give any row any label."""
    original = make_policy(REFERENCE, model)
    for label in REFERENCE + _BASELINE_MARK, REFERENCE, *policies:
        policy = policies.get(label)
        if policy is None or type(policy) is not type(original) or not compiled_rule(policy):
            continue
        if _h_mwt_settings(policy) == _h_mwt_settings(original):
            return label
    return None
