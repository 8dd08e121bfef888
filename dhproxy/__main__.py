"""`python -m dhproxy` is the `dhproxy` command."""

from dhproxy.cli.main import main

if __name__ == "__main__":
    main()
