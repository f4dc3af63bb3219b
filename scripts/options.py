"""The flags that the scripts share, and the small problem on which `--quick` tries them."""

import argparse
from collections.abc import Collection

import psagml

QUICK_SCENARIO = psagml.Scenario(elements=4, antennas=4)
QUICK_CHANNELS = 4


def parser(description: str, parts: Collection[str] = ()) -> argparse.ArgumentParser:
    """A parser with `--quick`. If a script has `parts`, it also takes the names of those to run, as `args.parts`."""

    def part(name: str) -> str:
        if name not in parts:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(parts)}")
        return name

    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--quick", action="store_true", help="a trial at tiny sizes, whose figures mean nothing")
    if parts:
        made.add_argument("parts", nargs="*", type=part, metavar="NAME", help=f"from {', '.join(parts)}")
    return made
