"""The steps of the default method. `schemes/recommended.py` joins them."""
