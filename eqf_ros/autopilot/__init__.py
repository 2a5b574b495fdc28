"""MAVLink and PX4 messages to samples and back. Nothing here knows ROS."""
