"""The title file: its format, its writer, its reader, and making one from a video."""
