"""From a table to scaled, packed rows."""
