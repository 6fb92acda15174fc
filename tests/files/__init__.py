"""Tests of model files and atomic writes."""
