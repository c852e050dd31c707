"""`python -m tumor_firedrake` is the `tumor-firedrake` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
