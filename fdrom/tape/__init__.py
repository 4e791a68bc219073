"""Makes problems of pyadjoint's tapes, which it reads or replays."""
