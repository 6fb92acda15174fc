"""Tests of other libraries' agents and wrappers."""
