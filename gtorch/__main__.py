"""The entry point of `python -m gtorch`."""

from gtorch.cli import main

if __name__ == "__main__":
    main()
