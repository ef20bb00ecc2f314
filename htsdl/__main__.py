"""`python -m htsdl`, which is also how torchrun starts it."""

import sys

from htsdl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
