"""The studies behind the pages of evidence. `rerun.py`, one folder up, runs them."""
