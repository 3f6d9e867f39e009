"""The driver and the caching tape blocks. Nothing here knows of AET."""
