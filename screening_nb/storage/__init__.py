"""Rule files. The names of the module `storage` of 0.1.0 that still mean the same are kept here."""

from .rule_file import FORMAT, FORMAT_VERSION, read_rule, write_rule

__all__ = ["FORMAT", "FORMAT_VERSION", "read_rule", "write_rule"]
