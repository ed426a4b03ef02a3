"""The search for a random model's parameters: an anneal by `scoring`, and iterated filtering."""
