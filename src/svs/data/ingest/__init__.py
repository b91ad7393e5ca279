"""Reading a user's files into songs: where they are, how they are laid out, decoding, and checks."""
