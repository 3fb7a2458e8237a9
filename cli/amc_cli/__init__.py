"""The `amc` command: parses flags, calls one function, prints."""
