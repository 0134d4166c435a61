"""The file of a campaign's runs: appending to it, locking it, and going on from it."""
