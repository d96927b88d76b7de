"""`python -m rs_gym.cli`, for when the rs-gym command is not on the path."""

from rs_gym.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
