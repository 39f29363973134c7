"""One smooth GP: its covariance, exact posterior, hyperparameters and calibration."""
