"""Reads a fitted model, changes nothing in it, and says what it has found."""
