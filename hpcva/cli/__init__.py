"""The command line. Each command is a module with `arguments(parser)` and `main(...)`."""
