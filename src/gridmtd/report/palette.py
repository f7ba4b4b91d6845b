"""Okabe and Ito's colours, which colour-blind readers can tell apart. Shape or dash backs each."""

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
GREY = "#B8BEC6"
SLATE = "#55606E"
INK = "#1B2430"
YELLOW = "#F0E442"
WHITE = "#FFFFFF"

# From light to dark, so that the order shows in grey too. None is near vermilion for any reader.
SCALE = ("#86CBAE", "#3FB0C6", "#1F7DB8", "#27479E", "#140B45")
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, INK)
