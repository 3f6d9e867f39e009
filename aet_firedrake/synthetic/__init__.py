"""Built-in meshes, phantoms and noise."""
