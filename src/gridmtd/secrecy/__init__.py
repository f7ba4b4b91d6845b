"""What stays secret from an attacker who reads the meters, and how to draw moves to keep it so."""
