"""The model class, which has a config, training data and a fit."""
