"""From a user's function, data and start to a `Fit`."""
