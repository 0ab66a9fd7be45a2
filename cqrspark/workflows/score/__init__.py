"""Adding the output columns to a batch, a DataFrame or a pandas frame."""
