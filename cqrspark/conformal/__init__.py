"""The mathematics of conformalized quantile regression, on NumPy arrays."""
