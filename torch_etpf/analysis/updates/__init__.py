"""Bayes updates of an ensemble."""
