"""How `bid-price` gets its prices."""
