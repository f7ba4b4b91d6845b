"""The grid, its meters and its moves: immutable, and checked when built."""
