"""The predictive mixture, and its faces for users and for BoTorch."""
