"""`eqf compile`."""

from argparse import Namespace

from eqf_ros import twins
from eqf_ros.cli.options import compile_kernels
from eqf_ros.errors import EqfError


def main(options: Namespace) -> None:
    if not compile_kernels():
        raise EqfError(
            f"Numba is not installed, does not work with this NumPy, or {twins.SWITCH} is set. "
            "All works without it, on more CPU"
        )
    print("The kernels are compiled.")
