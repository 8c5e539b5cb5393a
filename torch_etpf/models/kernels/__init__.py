"""The models' compiled twins. Importing any of them loads numba."""
