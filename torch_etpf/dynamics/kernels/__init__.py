"""Compiled integration rules. Importing them loads numba."""
