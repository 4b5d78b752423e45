"""Estimators with the vocabulary of scikit-learn."""
