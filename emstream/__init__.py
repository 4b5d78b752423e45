"""Out-of-core PCA, probabilistic PCA, factor analysis and their mixtures."""
