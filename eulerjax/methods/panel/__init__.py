"""Panels with few dates and aggregate shocks (Ligon)."""
