"""Tracing users' functions, compiling them, and choosing whether to."""
