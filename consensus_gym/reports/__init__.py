"""The blocks that every report is made of, and their writers."""
