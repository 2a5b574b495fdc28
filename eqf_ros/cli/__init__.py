"""The `eqf` command."""

from eqf_ros.threads import use_one_thread

use_one_thread()
