"""The benchmark table, as text, HTML and JSON."""
