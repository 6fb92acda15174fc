"""Tests of the learning algorithms and their agents."""
