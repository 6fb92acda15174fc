"""Results that compare and explain policies, as text, HTML, JSON, LaTeX and data frames.

Start with `benchmark.py`, which checks the arguments of `gm.benchmark` and passes them to one of two programs:

- `long_run_benchmark.py` estimates long-run costs. Its result is in `benchmark_table.py`, or for a market in
  `market_tables.py`.
- `log_benchmark.py` replays a log. Its result is in `log_table.py`.

`diagnose.py` holds `gm.diagnose`, `mistakes.py` groups the decisions that it finds, and `diagnosis.py` is its result.
`model_summary.py` and `solution_summary.py` build what the commands `describe` and `solve` print.
`contradictions.py` withholds a number that another one in the same result refutes.
`report.py` lays out every table as text and HTML, and `latex.py` as LaTeX. `policy_table.py` holds what the tables of
policies share: their one list of warnings, `to_pandas` and `to_latex`.
"""
