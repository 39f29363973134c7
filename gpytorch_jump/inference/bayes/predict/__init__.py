"""Predicting from the sides and boundaries that were found, differentiably."""
