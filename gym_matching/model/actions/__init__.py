"""What may be decided: the numbering of actions, and the search for the best one."""
