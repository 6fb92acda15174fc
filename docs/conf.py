"""Sphinx configuration. The build needs no network: `sphinx-build -W --keep-going docs build/docs`."""

import sys
import types
from typing import Any

import gym_matching

RESULT_CLASSES = {
    "ArrivalLog",
    "Benchmark",
    "Bound",
    "Diagnosis",
    "Difference",
    "Estimate",
    "ExactCost",
    "LogBenchmark",
    "LogCost",
    "Mistake",
    "Plot",
    "Relaxation",
    "Replay",
    "Solution",
    "SweepResult",
}
# Members of public classes that only the package itself calls. What the manual documents can never change.
INTERNAL_MEMBERS = {
    *("actions", "cuts", "fingerprint", "graph", "has_fingerprint", "memory", "observation_size"),
    *("shares_policies_with", "state_text", "unmatched_queues", "why_no_policy_is_stable"),
    *("checked_phases", "checked_states", "outputs", "serve"),
    *("covered", "only", "positions_in", "schedule", "start_in", "tied", "unit_length", "wait_scale"),
}


def collect_result_classes() -> types.ModuleType:
    """Gather the result classes in one module, so that no page names the internal modules that define them."""
    for name in [*dir(gym_matching), "plots"]:
        getattr(gym_matching, name)  # Public names load on first use, and bring their result classes with them.
    results = types.ModuleType("results")
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("gym_matching."):
            for name in RESULT_CLASSES & vars(module).keys():
                setattr(results, name, getattr(module, name))
    return results


sys.modules["results"] = collect_result_classes()

project = "gym-matching"
release = gym_matching.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"  # Docstrings put code between single backticks.
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False  # Those of Gymnasium and matplotlib belong in their own manuals.
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Spelled out, the unions fill whole screens. Each docstring says what it takes in words.
napoleon_attr_annotations = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"gym-matching {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["custom.css"]


def skip_member(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """Hide internal members, and the fields of a named tuple, which the class's docstring describes."""
    is_tuple_field = str(member.__doc__).startswith("Alias for field number")
    return True if is_tuple_field or name in INTERNAL_MEMBERS else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_member)
