"""The command line: arguments to library calls, one file a command."""
