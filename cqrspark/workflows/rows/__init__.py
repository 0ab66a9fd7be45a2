"""From a user's table to the rows and columns that a fit or a recalibration uses."""
