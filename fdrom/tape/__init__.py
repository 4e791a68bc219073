"""Reads pyadjoint's tapes, and never writes to them."""
