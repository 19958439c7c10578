"""What a result shows, gathered once for its figure, its report and the terminal."""
