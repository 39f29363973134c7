"""From what users have, through the hosts' transforms, to what an engine reads."""
