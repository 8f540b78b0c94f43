"""`python -m eulerjax` runs the command line."""

from eulerjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
