"""Estimators of the covariance of θ̂. `covariance.py` is their contract."""
