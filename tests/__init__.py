"""The tests, in the same folders as the source. They form a package, so that worker processes can import them."""

import os

# Python runs this file before conftest.py, and so before NumPy, torch or Matplotlib reads these.
os.environ["MPLBACKEND"] = "Agg"
os.environ["OMP_NUM_THREADS"] = "1"
