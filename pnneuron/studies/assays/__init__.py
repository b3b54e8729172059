"""The experiments that were done on the fish, repeated on any network."""
