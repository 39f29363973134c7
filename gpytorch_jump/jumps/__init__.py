"""Reads a fitted model's sides and boundaries: where it jumps, by how much, and its regions."""
