"""How often a run can afford to score a checkpoint."""

from gym_matching.model import AnyModel

from .kind_traits import traits_of

_FEW_ARRIVAL_OUTCOMES = 16  # With more, a simulation meets too many states for cached decisions to help.


def is_quick_to_score(model: AnyModel) -> bool:
    return len(model.dynamics) <= _FEW_ARRIVAL_OUTCOMES


def default_evaluations(model: AnyModel) -> int:
    if is_quick_to_score(model) and traits_of(model).has_workloads:
        return 20
    return 10
