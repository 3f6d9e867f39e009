"""What every layer shares: errors, limits, expressions, meshes as arrays and collective calls."""
