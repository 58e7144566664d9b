"""The leaderboard: every policy on every preset, and on tasks that none was made for."""
