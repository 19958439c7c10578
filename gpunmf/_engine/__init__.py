"""The fit loop, and what feeds it: starts, graphs and checkpoints."""
