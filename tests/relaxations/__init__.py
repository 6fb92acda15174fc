"""Tests of the relaxations and their bounds."""
