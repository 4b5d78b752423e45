"""Text tables and Parquet, parsed once into a binary matrix that every pass then streams."""
