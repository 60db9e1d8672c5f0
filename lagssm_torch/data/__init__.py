"""From users' files to arrays, with a schema that names their parts. files.py is the way in."""
