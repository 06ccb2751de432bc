"""All that exists only for earlier releases. It is applied as things are read."""
