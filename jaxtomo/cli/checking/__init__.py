"""What ``jaxtomo check`` finds out about a file without fitting. Each kind of file has a module."""
