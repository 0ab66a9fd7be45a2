"""Series, such as a store's product. Each has a recent level and scale, which follow its labels."""
