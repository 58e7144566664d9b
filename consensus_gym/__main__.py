"""`python -m consensus_gym` is the `consensus-gym` command."""

from consensus_gym.cli import main

if __name__ == "__main__":
    main()
