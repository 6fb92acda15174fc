"""Reading arrival logs, and fitting a market to one."""
