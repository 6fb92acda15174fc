"""Tests of features and shaped rewards."""
