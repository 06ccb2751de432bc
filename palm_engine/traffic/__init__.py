"""What a traffic log shows. The router writes the log, and `palm traffic` reads it."""
