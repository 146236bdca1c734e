"""How processes are started and reach each other: child processes, sockets and calls."""
