"""Errors with a skewness or a tail of their own, and Sahu effects: by quadrature."""
