"""The models as Ax, BayBE, BoFire and scikit-learn take them."""
