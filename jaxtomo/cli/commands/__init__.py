"""One module a command, named as the user types it and found automatically.

A module defines the function ``command``. Its docstring is the help, and its parameters are the flags (see
``cli.flags``). It imports what is heavy inside its body, and hands its work to ``cli.running.run``.
"""
