"""One typed definition of the settings, for YAML files, ROS parameters and the reference."""
