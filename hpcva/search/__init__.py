"""Where paths start, and how they climb the ladder."""
