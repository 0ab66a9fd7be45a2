"""Ids with many values, such as products. Each carries its label's level, spread and count."""
