"""The queues behind the environments of a `Model`. Start at `single.py`, which is plain Python."""
