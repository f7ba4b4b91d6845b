"""Grid files and other tools' networks, with a module for each format."""
