"""One module or folder for each sensor that aids the IMU. `aid.py` is what they share."""
