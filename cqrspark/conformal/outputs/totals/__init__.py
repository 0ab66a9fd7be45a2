"""Intervals for the total of a bundle of rows, such as an order or a week."""
