"""The searches, which propose. A fault here can lower a rate, but not remove a needed sample."""
