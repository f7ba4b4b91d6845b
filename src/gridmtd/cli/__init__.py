"""The command: arguments in, one library call, result out."""
