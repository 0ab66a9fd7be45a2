"""Checks that find what would make intervals wrong, and say so."""
