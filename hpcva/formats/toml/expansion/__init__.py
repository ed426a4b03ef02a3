"""What tables say of indices, groups and events, written out so that a store needs no file."""
