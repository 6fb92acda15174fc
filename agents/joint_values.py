"""The joint relaxation's value function, for the algorithms that build on it. Files store it under the name "guide"."""

from gym_matching.baselines.calibration import calibrated
from gym_matching.baselines.lookahead import AfterstateGreedy
from gym_matching.lookup import as_slotted_model
from gym_matching.model import AnyModel, Model
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.joint.box import Box

from .algorithm import Arrays, Header, SavedForm
from .kind_traits import traits_of

_ARRAY_NAMES = ("weights", "shifts", "fixed", "forms", "frame", "joint")
_FIRST_FORMAT = 2  # The file format that introduced it.


def require_workloads(model: AnyModel) -> None:
    if not traits_of(model).has_workloads:
        raise ValueError(
            "cma and values='joint' are built on workloads, which a market lacks. Use ppo, dqn or thresholds."
        )


def _slotted(model: AnyModel) -> Model:
    return as_slotted_model(model, "The joint relaxation", "ppo, dqn or thresholds")


def joint_value_function(model: AnyModel) -> AfterstateValue:
    """The value function of the lookahead policy."""
    return calibrated(_slotted(model), AfterstateGreedy)


def write_value_function(function: AfterstateValue) -> SavedForm:
    header = {"guide": {"sets": function.sets, "epsilon": function.epsilon, "blend": function.blend}}
    arrays = {f"guide_{name}": getattr(function, name) for name in _ARRAY_NAMES}
    return SavedForm(_FIRST_FORMAT, header, arrays)


def read_value_function(model: AnyModel, header: Header, arrays: Arrays) -> AfterstateValue:
    """Take it out of a file's arrays. The shapes are checked here, because compiled code does not check its indexes."""
    stored = header["guide"]
    own_arrays = {name: arrays.pop(f"guide_{name}") for name in _ARRAY_NAMES}
    sets = tuple(map(tuple, stored["sets"]))
    function = AfterstateValue(
        _slotted(model), sets, epsilon=float(stored["epsilon"]), blend=float(stored["blend"]), **own_arrays
    )
    low, high, *_ = function.frame
    box = Box(low, high)
    dimensions = len(box.shape)
    expected_shapes = {
        "weights": (len(sets),),
        "shifts": (len(sets),),
        "fixed": (len(sets),),
        "forms": (dimensions, len(model.classes)),
        "frame": (3, dimensions),
        "joint": (box.size,),
    }
    shapes = {name: array.shape for name, array in own_arrays.items()}
    if shapes != expected_shapes or (function.frame != [box.low, box.high, box.strides]).any():
        raise ValueError("its value function does not belong to its model")
    return function
