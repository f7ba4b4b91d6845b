"""Tables as people save them: one reader and one writer, and what each kind of table holds."""
