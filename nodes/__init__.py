"""A receiver: its source, the sampler and the process. Users reach it by `wsmimo node`."""

__all__: list[str] = []
