"""Optional compiled twins of the NumPy kernels. The C is in c/, and setup.py builds it."""
