"""Dynamics in continuous time, and their integration."""
