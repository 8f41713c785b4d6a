"""The flags that name the simulators and the data, which their user obtains."""

import argparse


def parser_with_programs(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--styrene", metavar="PROGRAM", help="STYRENE's truth.exe")
    parser.add_argument("--cheap-styrene", metavar="PROGRAM", help="its surrogate.exe")
    parser.add_argument("--wing", metavar="PROGRAM", help="the wing's unscaled/bb.exe")
    parser.add_argument("--olympus", metavar="FOLDER", help="Olympus's src/olympus/datasets")
    return parser


def programs_of(args):
    names = "styrene", "cheap styrene", "wing", "olympus"
    return {name: getattr(args, name.replace(" ", "_")) for name in names}


def runnable(names, args):
    """Leaves out the simulators whose programs were not given."""
    return [name for name in names if programs_of(args).get(name.removesuffix("-lh"), True)]
