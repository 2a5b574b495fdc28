"""`eqf settings`. With the defaults, it prints the table of docs/settings.md."""

from argparse import Namespace

from eqf_ros.settings.load import load_settings
from eqf_ros.settings.schema import entries


def main(options: Namespace) -> None:
    print("| setting | value | meaning |\n|---|---|---|")
    for key, value, rule in entries(load_settings(options.config, options.calib, options.set)):
        shown = str(list(value) if isinstance(value, tuple) else value) or '""'
        print(f"| `{key}` | `{shown.lower() if isinstance(value, bool) else shown}` | {rule} |")
