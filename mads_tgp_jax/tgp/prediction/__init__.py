"""Predictions and criteria from the draws of a fit."""
