"""What must hold for any model or market, tested on random ones with extreme prices and rates.

`cases.py` draws the examples, `pinned.py` has those that once failed, and `checking.py` runs an invariant over both.
For many more examples, run `pytest tests/invariants --hypothesis-profile thorough -rP`.
"""
