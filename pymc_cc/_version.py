"""The version of the package, which reports quote."""

VERSION = "0.4.0"
