"""One typed function per kernel. Images stay on the back end's device; lists of results come to the host."""
