"""Why a snapshot does not fit: an attack, a faulty meter, an open line or a stuck device."""
