"""`python -m mwslc_tf` is `mwslc`."""

import sys

from mwslc_tf.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
