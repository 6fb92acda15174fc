"""The queues behind the environments of a `Market`, which both run on `MarketEngine`. Start at `single.py`."""
