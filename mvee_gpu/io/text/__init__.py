"""Numbers in text, as people and programs really save them."""
