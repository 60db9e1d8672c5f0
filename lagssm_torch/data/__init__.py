"""From users' files to arrays, with the schema that names their parts. `files.read` is the way in."""
