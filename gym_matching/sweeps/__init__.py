"""Grids of evaluations and training runs, on local cores or a Dask cluster.

Start reading at `driver.py`. It has `grid.py` build the cells (`cells.py`), skips those that `store.py` holds already,
and has `workers.py` run the rest. `summary.py` compares the results over seeds.
"""

from gym_matching.sweeps.driver import SweepResult, sweep

__all__ = ["SweepResult", "sweep"]
