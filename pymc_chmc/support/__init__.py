"""What every layer may use: argument checks, the logger and safe files."""
