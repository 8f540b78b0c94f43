"""Sieve minimum distance and recursive preferences (Chen, Favilukis and Ludvigson 2012)."""
