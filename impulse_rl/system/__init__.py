"""The machine and the terminal: devices and memory, files, worker processes, the status line and exit codes."""
