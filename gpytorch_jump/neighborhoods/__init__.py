"""Which training points inform which place."""
