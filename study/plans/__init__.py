"""`wsmimo plan`: the link that meets a requirement."""
