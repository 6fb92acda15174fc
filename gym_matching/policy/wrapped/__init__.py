"""Agents in the environments that users wrap for them: borrowing one, stepping it, and seeing what it does."""
