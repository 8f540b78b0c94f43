"""Simulated minimum distance and simulated residual estimation (Alan and Browning 2003)."""
