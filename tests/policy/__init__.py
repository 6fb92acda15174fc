"""Tests of the policy interface."""
