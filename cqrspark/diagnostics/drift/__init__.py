"""How far a table's features lie from the training rows'. It needs no labels."""
