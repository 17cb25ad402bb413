"""The DATA flags, which say how a file is read."""

import argparse

from bayessir.model import KINDS
from comparisons.cli.command import Command


def add_data_flags(command: Command) -> None:
    add = command.group("data")
    add(
        "--observe",
        action="append",
        default=[],
        metavar="KIND[=COLUMN]",
        help=f"what a column counts; repeatable. KIND: {', '.join(KINDS)}",
    )
    add(
        "--time",
        metavar="COLUMN",
        help="the column of dates, weeks or day numbers; or YEAR,WEEK or YEAR,MONTH,DAY",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only these rows; repeatable",
    )
    add("--from", dest="first", metavar="TIME", help="first time to use: an ISO date or a day number")
    add("--to", dest="last", metavar="TIME", help="last time to use")
    add("--cumulative", action="store_true", help="new counts are given as running totals")
    add(
        "--cumulative-only",
        action="append",
        default=[],
        metavar="KIND",
        help="the same for this kind alone; repeatable",
    )
    add("--line-list", action="store_true", help="each row is one case")
    add("--sum", dest="sum_rows", action="store_true", help="add up the rows that share a time")
    add("--mean", dest="mean_rows", action="store_true", help="the rows that share a time are replicates")
    add("--detection-limit", metavar="NUMBER|COLUMN", help='of a proxy; a cell such as "<20" gives its own')
    add("--tested", metavar="N|COLUMN", help="the number tested, for the binomial likelihood")
    add("--imported", metavar="COLUMN", help="how many of the observed cases were infected elsewhere")
    add("--effort", metavar="COLUMN", help="tests done, or the like; expected counts are proportional to it")
    add(
        "--holidays", metavar="CODE|FILE", help="a country or region, such as DE or DE-BY, or a file of dates"
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
    add("--weeks", choices=("iso", "mmwr"), help="how weeks are numbered")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add(
        "--gaps",
        choices=("missing", "summed", "zero"),
        help="whether an absent row is lost, is in the next count, or is a count of 0",
    )
    add("--zeros", choices=("real", "unreported"), help="whether a zero is a count, or a day with no report")
    add("--dated", choices=("start", "end"), help="whether a week or month is dated by its first or last day")
    add(
        "--reported",
        metavar="COLUMN",
        help="the day on which each row became known, or its delay; turns on nowcasts",
    )
    add(
        "--increments",
        action=argparse.BooleanOptionalAction,
        help="with --reported, whether a row adds to its time's count or replaces it",
    )
    add("--as-of", metavar="TIME", help="use the data as they stood on this day; default: the latest")
    add("--settled", type=int, metavar="DAYS", help="the age at which a count is final; default: 28")
    add(
        "--report-delay",
        metavar="MEAN,SD",
        help="days from the date in the file to being known, for a file with no versions; turns on nowcasts",
    )
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1250")
