"""One folder for each family of estimators. A family may build on `gmm`, and on no other."""
