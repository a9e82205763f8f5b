"""`python -m avsga_jax` is the `avsga` command."""

from ._command.main import main

if __name__ == "__main__":
    raise SystemExit(main())
