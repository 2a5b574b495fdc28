"""`python -m eqf_ros` is the `eqf` command."""

import sys

from eqf_ros.cli.main import main

sys.exit(main())
