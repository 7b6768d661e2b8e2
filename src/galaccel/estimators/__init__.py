"""Estimators of the acceleration field. `field.Estimator` is their protocol, and `registry` selects one."""
