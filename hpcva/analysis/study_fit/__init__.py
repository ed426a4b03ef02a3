"""What a study keeps of one fit: its estimates, its scores against a truth, and its faults."""
