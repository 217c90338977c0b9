"""Local linear smoothers of the mean and the covariance, which need no likelihood."""
