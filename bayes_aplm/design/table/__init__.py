"""Reading a user's table: its columns, subjects, times and weights."""
