"""Random functions that follow a fitted engine's mixture."""
