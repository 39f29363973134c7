"""Reads a fitted model's trees: where it jumps, by how much, and its regions."""
