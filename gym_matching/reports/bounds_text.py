"""Saying in plain words what each of a `Model`'s lower bounds is."""

from gym_matching.relaxations.relaxation import Relaxation
from gym_matching.support.text import figure


def workload_bounds_text(relaxation: Relaxation, places: int = 3) -> str:
    """The two lower bounds of the workload relaxation, with the higher first."""
    lower_bound = figure(relaxation.lower_bound, places=places)
    eta_hat = figure(relaxation.eta_hat, places=places)
    return f"{lower_bound} from one workload, and the paper's η̂* {eta_hat}"


def bounds_legend(relaxation: Relaxation) -> str:
    """What the numbers are in a printed `Relaxation` and in the printed `Bound` below it."""
    lines = [
        "Compare a policy's cost with bound, the best of these lower bounds.",
        "η̂* is the paper's lower bound. lower_bound sharpens it, with one workload.",
    ]
    if relaxation.bottleneck:
        lines.append("η̂** is the paper's approximation of the optimal cost. It is not a bound.")
    return "\n".join(lines)
