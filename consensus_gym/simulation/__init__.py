"""The one simulator, and `simulate`, its view in continuous time."""
