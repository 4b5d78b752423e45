"""The steps of preparation, one to a file. `sequence.py` has their order."""
