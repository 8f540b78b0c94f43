"""Tables as text, HTML and LaTeX, and the report of a replication."""
