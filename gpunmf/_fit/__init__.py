"""From checked options and a user's data to finished results. `nmf.py` has the main fit."""
