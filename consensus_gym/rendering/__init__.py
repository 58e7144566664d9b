"""Pictures of an episode, drawn with Pillow: fast enough for video, and in need of no screen."""
