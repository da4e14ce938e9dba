"""``python -m jaxtomo``."""

from jaxtomo.cli import main

if __name__ == "__main__":
    main()
