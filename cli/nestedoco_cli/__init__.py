"""The `nestedoco` command: arguments, users' files and reports."""
