"""Running, resuming and summarising replications."""
