"""What simulating a `Market` needs beyond what it shares with a `Model`.

Start with `backend.py`, which moves the replications. `basis.py` has the functions from which the control variates are
built, and `tally.py` the sums that they need when decisions are not cached.

`ledger.py` adds up a market's events. `days.py` and `hours.py` break a replay down by day and by hour.
"""
