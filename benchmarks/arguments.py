"""The flags that name the simulators, which their user builds."""

import argparse


def parser_with_programs(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--styrene", metavar="PROGRAM", help="STYRENE's truth.exe")
    parser.add_argument("--cheap-styrene", metavar="PROGRAM", help="its surrogate.exe")
    parser.add_argument("--wing", metavar="PROGRAM", help="the wing's unscaled/bb.exe")
    return parser


def programs_of(args):
    return {"styrene": args.styrene, "cheap styrene": args.cheap_styrene, "wing": args.wing}


def runnable(names, args):
    """Leaves out the simulators whose programs were not given."""
    return [name for name in names if programs_of(args).get(name.removesuffix("-lh"), True)]
