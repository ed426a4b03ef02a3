"""Outside formats, each in a folder of its own: into a problem, or out of one."""
