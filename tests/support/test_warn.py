"""A warning points at the user's line."""

from functools import singledispatch

import pytest

from gym_matching.support import warn


def test_a_warning_passes_over_a_dispatcher():
    with pytest.warns(UserWarning, match="a doubt") as caught:
        singledispatch(warn)("a doubt")
    assert caught[0].filename == __file__
