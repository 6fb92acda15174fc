"""The arguments of one environment of each kind, for the comparisons with other libraries' vector environments."""

ID = "BipartiteMatching-v0"

# Each restart draws the patience of these arrivals, and the order of their ties.
LOG = {"time": [0, 0, 1, 1, 2, 3, 3, 4], "side": ["demand", "supply"] * 4, "class": ["d1", "s1", "d2", "s2"] * 2}

KINDS = {
    "model": {"model": "W", "invalid_action": "clip"},
    "edge mode": {"model": "W", "action_mode": "edge", "invalid_action": "noop"},
    "market": {"model": "Rides", "invalid_action": "clip"},
    "cycle": {"model": "Tide", "invalid_action": "clip"},
    "log": {"model": "Rides", "log": LOG, "invalid_action": "clip"},
}
