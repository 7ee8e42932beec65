"""Taking out of the entries what no echo put there. Start at `screen.screen`."""
