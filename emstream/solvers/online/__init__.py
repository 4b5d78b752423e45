"""Fits in one pass, which also fold new rows into a saved model."""
