"""Estimators of the covariance of θ̂, one in each file. `covariance.py` is their contract."""
