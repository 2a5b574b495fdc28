"""The ROS 2 nodes. Nothing outside this package imports ROS."""

from eqf_ros.threads import use_one_thread

use_one_thread()
