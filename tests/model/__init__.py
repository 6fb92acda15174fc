"""Tests of models and markets."""
