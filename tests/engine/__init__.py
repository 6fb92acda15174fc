"""Tests of the engine that steps a market."""
