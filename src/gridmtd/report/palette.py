"""Okabe and Ito's colours, which colour-blind readers can tell apart. Shape or dash backs each."""

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
GREY = "#B8BEC6"
INK = "#1B2430"

SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, INK)
