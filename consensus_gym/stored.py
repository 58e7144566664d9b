"""Reading the JSON that the package stores, and checking its format's version."""
