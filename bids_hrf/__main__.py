"""``python -m bids_hrf``."""

import sys

from bids_hrf.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
