"""KLIC and its relatives (Gregory, Lamarche and Smith 2001)."""
