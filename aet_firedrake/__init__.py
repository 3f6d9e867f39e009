"""Conductivity from interior power densities, by L1 fitting with total variation."""
