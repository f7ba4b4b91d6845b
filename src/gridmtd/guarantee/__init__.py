"""The false-flow bound: how far added false data can put each line's estimated flow out."""
