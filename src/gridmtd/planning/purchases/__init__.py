"""The search for the devices and protected meters that give the least false-flow bounds."""
