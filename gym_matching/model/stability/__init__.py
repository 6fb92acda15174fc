"""NCond (11), and the sets of demand classes that come closest to breaking it."""
