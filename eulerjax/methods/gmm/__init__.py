"""One-step, two-step, iterated and continuously updated GMM (Hansen, Heaton and Yaron 1996)."""
