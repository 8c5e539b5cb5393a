"""Analyses that vary another."""
