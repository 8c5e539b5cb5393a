"""Compiled steps of the analyses. Importing any of them loads numba."""
