"""Principal axes of complete data, from products with the covariance."""
