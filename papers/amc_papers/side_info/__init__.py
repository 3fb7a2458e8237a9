"""Side information for concealment (Feng et al.), sent as SEI."""
