"""Reading a log of arrivals, and fitting a market to it."""
