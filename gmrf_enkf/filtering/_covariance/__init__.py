"""The covariance."""
