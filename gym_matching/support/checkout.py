"""Finding `baselines/` and `agents/` in a checkout, where they stand beside the package and not inside it."""

import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

_ROOT = Path(__file__).resolve().parents[2]
_BESIDE_THE_PACKAGE = ("gym_matching.baselines", "gym_matching.agents")


class _CheckoutFinder(MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return PathFinder.find_spec(fullname, [str(_ROOT)]) if fullname in _BESIDE_THE_PACKAGE else None


def find_top_level_folders() -> None:
    """Let the two folders import under their installed names. An installed package already holds them."""
    if (_ROOT / "pyproject.toml").is_file() and not (_ROOT / "gym_matching" / "baselines").is_dir():
        sys.meta_path.insert(0, _CheckoutFinder())
