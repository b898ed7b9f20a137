"""`--style locks`: plain `threading` and `asyncio` locks."""
