"""The command line, the local supervisor and compose files. The commands are its public part."""

__all__: list[str] = []
