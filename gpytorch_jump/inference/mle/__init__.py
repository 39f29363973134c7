"""The paper's estimator and its unsplit baseline: a maximum-likelihood GP for each test point."""
