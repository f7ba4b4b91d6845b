"""Evidence that follows the secret: what makes a finding under a schedule an attack."""
