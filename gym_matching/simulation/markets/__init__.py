"""What simulating a `Market` needs beyond what it shares with a `Model`.

Start with `backend.py`, which moves the replications. `basis.py` has the functions from which the control variates are
built, and `tally.py` the sums that they need when decisions are not cached.

`events.py` runs a policy on given arrivals, and `ledger.py` adds up the events. `days.py` breaks a replay down by day,
and `hours.py` a simulation by the hour of the cycle.
"""
