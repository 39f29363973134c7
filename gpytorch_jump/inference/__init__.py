"""The engines, which fit local models on demand and join them into one mixture."""
