"""The `aet` command: parse, call the library, print."""
