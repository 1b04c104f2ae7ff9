"""The open list of blocks that shape the responses' covariance."""
