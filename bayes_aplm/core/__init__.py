"""What every folder uses: checks of arguments, limits, notes, types and the compiler. Private."""
