"""The strategies of Källberg and Andrén's paper. `start` runs them."""
