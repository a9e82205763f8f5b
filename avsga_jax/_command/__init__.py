"""The `avsga` command."""
