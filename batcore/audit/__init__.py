"""The checks of a finished run, one a file. `checks.py` lists them."""
