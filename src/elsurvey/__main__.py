"""Runs the command as `python -m elsurvey`."""

from elsurvey.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
