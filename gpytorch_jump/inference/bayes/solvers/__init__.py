"""Fitting one side's GP: a fast way for the default parts, and a general one for any others."""
