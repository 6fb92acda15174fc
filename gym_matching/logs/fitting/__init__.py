"""From a log to a market."""
