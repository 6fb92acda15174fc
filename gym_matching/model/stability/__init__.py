"""When some policy is stable: NCond (11), and the sets of classes that come closest to breaking it."""
