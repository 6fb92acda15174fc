"""What simulating a `Model` needs beyond what it shares with a `Market`.

Start with `backend.py`, which moves the replications. `basis.py` has the functions from which the control variates are
built, and `tally.py` the sums that they need when decisions are not cached.
"""
