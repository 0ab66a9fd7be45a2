"""The predictive distribution, which `probability_above` reads."""
