"""One smooth GP: its covariance, its exact posterior, its hyperparameters and its calibration."""
