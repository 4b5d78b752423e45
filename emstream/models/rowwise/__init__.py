"""Applying a model to each row of a tile.

`kernels` are what the commands run. They ask `rows` how a tile lies to each cluster. `operators` holds all that is
derived from a model, once, and `products` does the arithmetic on cells, compiled where it can be.
"""

from emstream.models.rowwise.drawing import draw_rows
from emstream.models.rowwise.kernels import Arrays, Decode, Encode, Impute, Predict, Reconstruct, Rowwise, Score

__all__ = ["Arrays", "Decode", "Encode", "Impute", "Predict", "Reconstruct", "Rowwise", "Score", "draw_rows"]
