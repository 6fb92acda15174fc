"""What the controller may decide.

Start with `numbering.py`, which numbers the actions of an environment. `search.py` finds the best feasible matching
for a linear score, and calls `transport.py` where there are too many to try.
"""
