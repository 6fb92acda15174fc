"""Grids of evaluations and training runs, on local cores or a Dask cluster."""

from gym_matching.sweeps.driver import SweepResult, sweep

__all__ = ["SweepResult", "sweep"]
