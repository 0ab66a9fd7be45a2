"""What a fitted model holds, and its saved form. Nothing here needs Spark."""
