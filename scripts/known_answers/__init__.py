"""Models whose filtering distribution is known, for `scripts/accuracy.py`."""
