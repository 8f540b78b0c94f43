"""From frames, dicts and arrays to the rows that an estimator sees."""
