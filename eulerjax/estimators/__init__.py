"""The estimators: each finds its estimate, states the equations that define it, and summarises it."""
