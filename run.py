"""The `pcdl` command, from a clone: python run.py --config=configs/cglow_kle100.py"""

import sys

from pcdl.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
