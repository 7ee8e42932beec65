"""What the user asks for: the scenario file, its schema and its site table."""
