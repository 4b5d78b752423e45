"""The maths: pure kernels, their statistics, and the fitted model."""
