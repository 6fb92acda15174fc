"""`python -m gym_matching` is the `gym-matching` command."""

from gym_matching.cli import main

if __name__ == "__main__":
    main()
