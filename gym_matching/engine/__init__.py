"""Compiled code that moves many copies of a model forward. The environments and the simulator both call it.

- `slots.py` is one time step of many copies of a `Model`.
- `market.py` runs a `Market` item by item. Start there, at `MarketEngine`.
- `sources.py` gives that engine its arrivals, and `waiting.py` holds the items that wait in it.
"""
