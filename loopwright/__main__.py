"""Lets `python -m loopwright` stand in for the `loopwright` command."""

from loopwright.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
