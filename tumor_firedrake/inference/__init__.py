"""Fitting a model to observations, and forecasting with it."""
