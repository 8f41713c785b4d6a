"""Markov chain Monte Carlo over trees and hyperparameters."""
