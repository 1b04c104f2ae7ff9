"""The covariance of the estimates, and the distributions that tests refer to."""
