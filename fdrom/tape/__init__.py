"""Bridges to pyadjoint. None of them writes to the user's tape."""
