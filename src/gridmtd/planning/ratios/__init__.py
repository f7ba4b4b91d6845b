"""How the devices of a given placement are set."""
