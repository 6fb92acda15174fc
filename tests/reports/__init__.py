"""Tests of benchmark tables and diagnoses."""
