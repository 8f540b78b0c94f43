"""The way from a moment function and data to a fit. It names no method."""
