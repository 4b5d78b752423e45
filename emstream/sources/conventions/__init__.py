"""What the arrays in a store mean: which is the data, how its values decode, and where its labels are."""
