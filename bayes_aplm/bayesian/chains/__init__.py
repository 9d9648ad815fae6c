"""What both samplers share: their settings, their moves and their diagnostics."""
