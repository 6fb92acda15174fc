"""The two runners, which move replications and count what they do.

Start with `base.py`, which says what a runner offers. `cached.py` simulates on the table of cached decisions in
`transitions.py`, whose states `index.py` numbers. `uncached.py` counts the records of the players in `players.py`,
which ask the policy in every step.
"""
