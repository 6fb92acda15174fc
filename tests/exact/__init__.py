"""Tests of exact costs and optima."""
