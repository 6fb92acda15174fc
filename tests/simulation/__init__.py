"""Tests of simulated estimates."""
