"""Simpler control problems whose optimal costs are lower bounds, and whose value functions guide policies.

For a `Model`, start with `workload.py`: the paper's relaxation to the workload of one demand set. `relaxation.py`
(`relax`) reports it, `value.py` builds the paper's value function h from it, and `assumptions.py` checks the
assumptions of the paper's theorem. `closed_sets.py` finds the demand sets that matter, and `joint/` relaxes several of
them together. That gives a sharper bound (`bound.py`) and a better value function (`afterstate_value.py`).

For a `Market`, `fluid.py` is the relaxation, and `prices.py` is the form of the value function.
`linear_program.py` solves the relaxation however far apart its prices and rates are, and `wanted_edges.py` keeps
forbidden edges out of every scale.

What the rest of the package asks about either kind, such as the typical length of its queues, is answered at the end of
`workload.py`.
"""
