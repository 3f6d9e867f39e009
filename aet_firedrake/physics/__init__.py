"""Acousto-electric tomography in UFL."""
