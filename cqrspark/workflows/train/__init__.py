"""Training a model for each fold, on the driver or on workers."""
