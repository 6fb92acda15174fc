"""Tests of reading a log and fitting a market to it."""
