"""Tests of the compiler and other support code."""
