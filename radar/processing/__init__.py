"""What a node and the centre can both do to samples: screening, filtering and fitting echoes."""
