"""The loop that runs a method, and the programs that it is compiled into."""
