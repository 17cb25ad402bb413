"""The HUB flags, which ask `forecast` for a submission."""

from comparisons.cli.command import Command


def add_hub_flags(command: Command) -> None:
    add = command.group("hub")
    add("--hub", metavar="FOLDER", help="a hubverse hub: also write a submission for one of its rounds")
    add("--team", metavar="NAME", help="whose submission it is, as TEAM or TEAM-MODEL")
    add(
        "--target",
        action="append",
        default=[],
        metavar="NAME",
        help="the hub's target; repeatable; default: from the data's column `target`, or else by their kind",
    )
    add("--round", metavar="DATE", help="the round's date or id; default: the nearest")
    add("--samples", action="store_true", help="also write samples where they are optional")
    add("--horizon-zero", metavar="DATE", help="the end of horizon 0, where that is not the round's date")
