"""A controller as plain numbers, for other tools. docs/how-to/export.md has the format."""
