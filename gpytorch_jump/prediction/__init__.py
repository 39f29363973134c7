"""The predicted mixture, and its faces for users and for BoTorch."""
