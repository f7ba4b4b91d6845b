"""The public functions: what users give is read here, and results are saved here."""
