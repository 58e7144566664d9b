"""The blocks that every report is made of, and their writers."""

from consensus_gym.reports.blocks import (
    Block,
    Cell,
    Facts,
    Heading,
    Note,
    Notes,
    Paragraph,
    Picture,
    Table,
    briefs_of,
    detail,
    marked,
    prefixed,
    shown,
)
from consensus_gym.reports.numbers import mean_cell, number_cell, share, three_digits, with_interval
from consensus_gym.reports.report import TABLE_SUFFIXES, Report, Reported, save_report
from consensus_gym.reports.spelling import readable

__all__ = [
    "TABLE_SUFFIXES",
    "Block",
    "Cell",
    "Facts",
    "Heading",
    "Note",
    "Notes",
    "Paragraph",
    "Picture",
    "Report",
    "Reported",
    "Table",
    "briefs_of",
    "detail",
    "marked",
    "mean_cell",
    "number_cell",
    "prefixed",
    "readable",
    "save_report",
    "share",
    "shown",
    "three_digits",
    "with_interval",
]
