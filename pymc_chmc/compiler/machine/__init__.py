"""One compiled interpreter that runs every model's vector instructions."""
