"""The control laws, each in one file, and the closed loop that they form.

A law's formulas are plain functions of numbers. The simulator compiles those same functions, for
continuous time and for a held input alike.
"""
