"""The CF conventions: masking and packing, coordinates, and the roles of variables."""
