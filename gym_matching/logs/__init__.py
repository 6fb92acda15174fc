"""Reading a log of arrivals, and fitting a market to it.

`reading` turns a file or a data frame into an `ArrivalLog`, and `fitting` turns that into a `Market`. Each lays out its
steps in its own `__init__.py`. Other packages take a log through `lookup.as_log`, and `sources` has the types that
users may pass. Those two and `reading.review` do not import Polars, which is slow to load.
"""
