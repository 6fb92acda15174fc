"""The joint relaxation: the control problem of several workloads together, which bounds a model's cost from below.

Start with `solver.py`, which states the optimality equation and solves it on one finite box of workloads (`box.py`).
`growth.py` chooses the workloads and the size of the box. `value_table.py` does so with a fixed amount of work, and
keeps the values as a table for policies.
"""
