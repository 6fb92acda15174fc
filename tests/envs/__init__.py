"""Tests of the Gymnasium environments and their wrappers."""
