"""``python -m jaxrel`` is the command line."""

from jaxrel.cli import main

if __name__ == "__main__":
    main()
