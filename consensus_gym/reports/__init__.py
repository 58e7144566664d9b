"""The blocks that every report is made of, and their writers."""

# ruff: noqa: F401

from consensus_gym.reports.blocks import (
    Block,
    Cell,
    Facts,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
    counted,
    gravest,
    mean_cell,
    number_cell,
    share,
    three_digits,
    with_interval,
)
from consensus_gym.reports.report import TABLE_SUFFIXES, Report, Reported, save_report
from consensus_gym.reports.spelling import readable
