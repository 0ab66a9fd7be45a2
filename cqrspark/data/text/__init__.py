"""Text columns: categories, and the numbers and dates that are stored as text."""
